"""Inputs for the peer tests and the benchmark, written by the reference libraries where one can."""

import gwframe
import lal
import lalpulsar
import numpy as np
from gwframe.types import Compression

START = 1_300_000_000


def write_frames(path, starts, seconds, channels, compression=Compression.GZIP, version=8):
    """`channels(start)` yields the name, values, rate and kind of each channel of one frame."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with gwframe.FrameWriter(path, compression=compression, compression_level=1, frame_spec=version) as writer:
        for start in starts:
            frame = gwframe.Frame(start, seconds, name="X1")
            for name, values, rate, kind in channels(start):
                frame.add_channel(name, values, rate, "ct", "", kind)
            writer.write_frame(frame)


def write_fast_channels(path, frames=4, channels=14):
    """226 MB: 32 s frames of noise at 16384 Hz, gzipped."""
    random = np.random.default_rng(1)

    def noise(_):
        return ((f"X1:FAST-{k:02}", 1e-21 * random.standard_normal(32 << 14), 16384, "proc") for k in range(channels))

    write_frames(path, range(START, START + 32 * frames, 32), 32, noise)


def slow_name(number):
    return f"X1:SYS{number % 40:02}-SENSOR_{number:06}_OUT16"


def write_slow_channels(path, channels=20_000):
    random = np.random.default_rng(2)

    def walks(_):
        return ((slow_name(k), random.standard_normal(1024).cumsum().astype("f4"), 16, "adc") for k in range(channels))

    write_frames(path, [START], 64, walks, Compression.ZERO_SUPPRESS_OTHERWISE_GZIP)


def write_sfts(path, starts, first_bin, bins, tbase=1800, seed=3, comment="test"):
    random, vector = np.random.default_rng(seed), lalpulsar.CreateSFTVector(len(starts), bins)
    for sft, start in zip(vector.data, starts, strict=True):
        sft.name, sft.epoch, sft.f0, sft.deltaF = "H1", lal.LIGOTimeGPS(start), first_bin / tbase, 1 / tbase
        sft.data.data = (1e-22 * random.standard_normal(2 * bins, np.float32)).view(np.complex64)
    lalpulsar.WriteSFTVector2NamedFile(vector, str(path), "tukey", 0.001, comment)


def load_sfts(pattern, low=-1, high=-1):
    """The values, start times and first frequency that LAL reads."""
    sfts = lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(str(pattern), None), low, high)
    return np.array([sft.data.data for sft in sfts.data]), [sft.epoch.ns() for sft in sfts.data], sfts.data[0].f0


def raw_header(channels, size, block, **more):
    """For 8-bit samples in two polarisations, laid out as Breakthrough Listen does."""
    cards = {"OBSNCHAN": channels, "NPOL": 4, "NBITS": 8, "BLOCSIZE": size, "OVERLAP": 0, "DIRECTIO": 1}
    cards |= {"OBSFREQ": 1400.0, "OBSBW": channels * 3.125, "TBIN": "3.2E-07", "PKTFMT": "'1SFA'"}
    cards |= {"STT_IMJD": 59000, "STT_SMJD": 0, "STT_OFFS": 0, "PKTSIZE": 8192, "PKTIDX": block * size // 8192}
    text = "".join(f"{key:8}= {value!s:>20}".ljust(80) for key, value in (cards | more).items()) + "END".ljust(80)
    return text.ljust(-(-len(text) // 512) * 512).encode()


def write_raw(path, blocks, channels, samples):
    random, size = np.random.default_rng(4), channels * samples * 4
    with path.open("wb") as file:
        for block in range(blocks):
            file.write(raw_header(channels, size, block) + random.bytes(size))


def noise_with_tone(channels, samples, channel, cycles, drift=0, seed=5):
    """int8 of shape (channel, time, pol, 2). The tone is in cycles a sample, and rises by `drift` from end to end."""
    voltages = 10 * np.random.default_rng(seed).standard_normal((channels, samples, 2, 2), np.float32)
    n = np.arange(samples)
    tone = 3.2 * np.exp(2j * np.pi * (cycles + drift * n / samples / 2) * n)
    voltages[channel] += np.stack([tone.real, tone.imag], -1)[:, None]
    return voltages.round().astype(np.int8)


def write_voltages(path, voltages, blocks, dropped=(), **cards):
    with path.open("wb") as file:
        for number, block in enumerate(np.split(voltages, blocks, axis=1)):
            if number not in dropped:
                file.write(raw_header(len(voltages), block.size, number, **cards) + block.tobytes())


def write_triggers(path, rows):
    """A sngl_inspiral table of 64 columns, of which a search fills about a third."""
    from igwn_ligolw import ligolw, lsctables, utils

    random, table = np.random.default_rng(5), lsctables.SnglInspiralTable.new()
    reals = [name for name, kind in zip(table.columnnames, table.columntypes, strict=True) if kind.startswith("real")]
    for number in range(min(rows, 10_000)):
        row = table.RowType(**dict.fromkeys(table.columnnames, 0))
        row.ifo, row.search, row.channel = "H1", "synthetic", "GDS-CALIB_STRAIN"
        row.end_time, row.end_time_ns, row.event_id = START + number, int(random.integers(10**9)), number
        for name in [*reals[::3], "snr", "mass1", "mass2"]:
            setattr(row, name, random.uniform(1, 100))
        table.append(row)
    document = ligolw.Document()
    document.appendChild(ligolw.LIGO_LW()).appendChild(table)
    utils.write_filename(document, str(path))
    # The library needs minutes for millions of rows, so its lines are repeated.
    lines = path.read_text().splitlines(keepends=True)
    first = next(number for number, line in enumerate(lines) if "<Stream" in line) + 1
    body = "".join(lines[first : first + len(table)]).rstrip()
    with path.open("w") as file:
        file.writelines(lines[:first])
        file.writelines(f"{body},\n" for _ in range(rows // len(table) - 1))
        file.writelines([body, "\n", *lines[first + len(table) :]])
