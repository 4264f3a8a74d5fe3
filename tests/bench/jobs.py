"""The benchmark's jobs. Each takes a folder for its input and a scale, and says how gwfs and the peers do it."""

import io
import os
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import gwframe
import lalframe
import lalpulsar
import limits
import numpy as np
import scipy.fft
import scipy.signal
import writing
from baseband import guppi
from gwframe.types import Compression
from igwn_ligolw import ligolw, lsctables, utils
from writing import START


@dataclass
class Job:
    title: str
    # The ratio below which the benchmark fails.
    must: float | None
    source: Path
    # From the mount point to the values, and from nothing to the same values for each peer. The fastest peer counts.
    ours: Callable
    peers: dict[str, Callable]
    also: dict[str, Callable] = field(default_factory=dict)
    before: Callable = lambda _: None
    same: Callable = np.array_equal
    # Measures what limits the job, if it is below its floor.
    limit: Callable | None = None


def made(folder, name, write):
    """A file in a folder of its own, written unless it is there."""
    path = folder / name.replace(".", "_") / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path.with_name("partial" + path.suffix))
        path.with_name("partial" + path.suffix).rename(path)
    return path


@dataclass
class Load:
    """Loads the .npy file at this path below a mount point."""

    path: str

    def __call__(self, point):
        return np.load(point / self.path)


def npy(path, inner):
    return Load(f"{path.name}/{inner}")


def by_gwframe(path, channel, seconds):
    return lambda: gwframe.read(path, channel, start=START, end=START + seconds).array


def by_lalframe(path, channel, kind, frames=1):
    def read():
        file = lalframe.FrFileOpenURL(str(path))
        parts = [getattr(lalframe, f"FrFileRead{kind}TimeSeries")(file, channel, k).data.data for k in range(frames)]
        return parts[0] if frames == 1 else np.concatenate(parts)

    return read


def gzip_channel(folder, scale):
    path = made(folder, "fast.gwf", lambda path: writing.write_fast_channels(path, 4 * scale))
    peers = {"gwframe": by_gwframe(path, "X1:FAST-07", 128 * scale)}
    peers["lalframe"] = by_lalframe(path, "X1:FAST-07", "REAL8", 4 * scale)
    title = "One gzip channel, 16 MiB, of a 226 MB frame file"
    return Job(title, 2, path, npy(path, "channels/X1:FAST-07/data.npy"), peers)


def zero_suppressed(folder, scale, dtype, kind, compression):
    random, frames = np.random.default_rng(6), 16 * scale
    rate = (4 << 20) // np.dtype(dtype).itemsize // 32

    def write(path):
        def noise(_):
            yield "X1:ADC", (3000 + 100 * random.standard_normal(32 * rate)).astype(dtype), rate, "adc"

        writing.write_frames(path, range(START, START + 32 * frames, 32), 32, noise, compression)

    path = made(folder, f"{dtype}.gwf", write)
    peers = {"gwframe": by_gwframe(path, "X1:ADC", 32 * frames), "lalframe": by_lalframe(path, "X1:ADC", kind, frames)}
    title, inner = f"One zero-suppressed channel, 64 MiB, {dtype}", "channels/X1:ADC/data.npy"
    return Job(title, 2, path, npy(path, inner), peers, limit=partial(limits.npy_from_memory, path / inner))


def suppressed_int16(folder, scale):
    return zero_suppressed(folder, scale, "int16", "INT2", Compression.ZERO_SUPPRESS_WORD_2)


def suppressed_float32(folder, scale):
    return zero_suppressed(folder, scale, "float32", "REAL4", Compression.ZERO_SUPPRESS_WORD_4)


def slow_channels(folder, scale):
    return made(folder, "slow.gwf", lambda path: writing.write_slow_channels(path, 20_000 * scale))


def list_channels(folder, scale):
    path = slow_channels(folder, scale)
    peers = {"gwframe": lambda: gwframe.inspect.get_channels(path)}

    def ours(point):
        return os.listdir(point / path.name / "channels")

    def limit():
        names = "\n".join(gwframe.inspect.get_channels(path))
        return limits.from_memory(names.encode(), lambda point: os.listdir(point / "names"))

    return Job("List 20,000 channels", 1, path, ours, peers, same=lambda a, b: sorted(a) == sorted(b), limit=limit)


def one_of_many(folder, scale):
    path, name = slow_channels(folder, scale), writing.slow_name(12_345)
    peers = {"lalframe": by_lalframe(path, name, "REAL4"), "gwframe": lambda: gwframe.read(path, name).array}
    return Job("One channel of those 20,000", 2, path, npy(path, f"channels/{name}/data.npy"), peers)


def first_second(folder, scale):
    # frameCPP cannot gzip a vector of 4 GiB, so the larger input has ten such frames.
    def write(path):
        values = 1e-21 * np.random.default_rng(7).standard_normal(4096 << 14)
        starts = range(START, START + 4096 * scale, 4096)
        writing.write_frames(path, starts, 4096, lambda _: [("X1:STRAIN", values, 16384, "proc")])

    path = made(folder, "long.gwf", write)
    ours, peers = npy(path, "channels/X1:STRAIN/+0..+1/data.npy"), {"gwframe": by_gwframe(path, "X1:STRAIN", 1)}
    return Job("The first second of one 512 MB gzip vector", 10, path, ours, peers)


def sft_file(folder, name, blocks, first_bin, bins):
    def write(path):
        with path.open("wb") as file:
            for first in range(0, blocks, count := max(1, 40_000_000 // bins)):
                starts = [START + 1800 * number for number in range(first, min(blocks, first + count))]
                writing.write_sfts(part := path.with_name("part"), starts, first_bin, bins, seed=first)
                file.write(part.read_bytes())
                part.unlink()

    return made(folder, name, write)


def same_sfts(ours, theirs):
    return len(ours) == theirs.length and all(map(np.array_equal, ours, (sft.data.data for sft in theirs.data)))


def whole_sft(folder, scale):
    path = sft_file(folder, "wide.sft", 18 * scale, 18_000, 3_582_000)

    def by_lal():
        catalog = lalpulsar.SFTdataFind(str(path), None)
        assert lalpulsar.CheckCRCSFTCatalog(catalog)
        return lalpulsar.LoadSFTs(catalog, -1, -1)

    title, ours = "All of a 500 MB SFT file, CRCs checked", npy(path, "channels/H1/data.npy")
    return Job(title, 3, path, ours, {"lalpulsar": by_lal}, same=same_sfts)


def sft_band(folder, scale):
    path = sft_file(folder, "narrow.sft", 8700 * scale, 180_000, 7200)
    peers = {"lalpulsar": lambda: lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(str(path), None), 102, 102.1)}
    ours = npy(path, "channels/H1/102..102.1Hz/data.npy")
    return Job("0.1 Hz from 8,700 SFT blocks", 3, path, ours, peers, same=same_sfts)


def check_sft(folder, scale):
    path = sft_file(folder, "narrow.sft", 8700 * scale, 180_000, 7200)

    def run(*command):
        return subprocess.run([*command, path], capture_output=True, check=True).returncode

    peers = {"lalpulsar_SFTvalidate": lambda: run(lalpulsar_program("SFTvalidate"))}
    return Job("`gwfs check` on that file", 10, path, lambda _: run("gwfs", "check"), peers)


def lalpulsar_program(name):
    """The program itself, and not its wrapper, which would add the start of Python to its time."""
    site = Path(lalpulsar.__file__).parents[1]
    return next(path for path in site.glob(f"*/bin/lalpulsar_{name}"))


def raw_file(folder, scale):
    return made(folder, "big.0000.raw", lambda path: writing.write_raw(path, 8 * scale, 64, 1 << 19))


def raw_channel(folder, scale):
    path = raw_file(folder, scale)

    def mapped():
        with guppi.open(path, "rb") as file:
            parts = [file.read_frame(memmap=True).payload.words.reshape(64, -1)[17] for _ in range(8 * scale)]
            return np.concatenate(parts).reshape(-1, 2, 2)

    def streamed():
        with guppi.open(path, "rs", subset=(slice(None), 17)) as stream:
            return stream.read().view(np.float32).reshape(-1, 2, 2)

    title, inner = "One channel of a 1 GiB RAW file", "channels/0017/data.npy"
    peers, also = {"baseband, mapped by hand": mapped}, {"baseband's stream": streamed}
    return Job(title, 0.5, path, npy(path, inner), peers, also, limit=partial(limits.npy_from_memory, path / inner))


def filterbank(folder, scale):
    path, length, summed = raw_file(folder, scale), 1024, 512

    def by_scipy():
        spectra = np.empty((8 * scale, 64, length), np.float32)
        with guppi.open(path, "rb") as file:
            for spectrum in spectra:
                block = file.read_frame(memmap=True).payload.words.reshape(64, summed, length, 4)
                for out, channel in zip(spectrum, block, strict=True):
                    signal = channel.astype(np.float32).view(np.complex64)
                    parts = scipy.fft.fft(signal, axis=1, workers=-1, overwrite_x=True).view(np.float32)
                    out[:] = np.fft.fftshift(np.einsum("ijk,ijk->j", parts, parts)) / 127**2
        return spectra.ravel()

    def ours(point):
        data = (point / path.name / f"filterbank/f{length}-i{summed}.fil").read_bytes()
        return np.frombuffer(data[data.index(b"HEADER_END") + 10 :], np.float32)

    title, peers = "A filterbank of that whole file", {"scipy.fft": by_scipy}
    return Job(title, 3, path, ours, peers, same=lambda a, b: np.allclose(a, b, rtol=1e-4))


def table_column(folder, scale):
    path = made(folder, "triggers.xml", lambda path: writing.write_triggers(path, 500_000 * scale))

    def by_igwn():
        lsctables.SnglInspiralTable.loadcolumns = ["snr"]
        document = utils.load_filename(str(path), contenthandler=ligolw.LIGOLWContentHandler)
        return np.array([row.snr for row in lsctables.SnglInspiralTable.get_table(document)], np.float32)

    ours = npy(path, "tables/sngl_inspiral/columns/snr.npy")
    return Job("One column of a 500,000-row table", 8, path, ours, {"igwn-ligolw": by_igwn})


def text(folder, scale):
    path = gzip_channel(folder, scale).source
    values = by_gwframe(path, "X1:FAST-07", 128 * scale)()
    table = np.column_stack([START + np.arange(values.size) / 16384, values])

    def by_numpy():
        np.savetxt(out := io.BytesIO(), table)
        return out.getvalue()

    def ours(point):
        return (point / path.name / "channels/X1:FAST-07/data.txt").read_bytes()

    def same(*texts):
        return np.array_equal(*(np.loadtxt(io.BytesIO(text)) for text in texts))

    return Job("data.txt of 2 million samples", 10, path, ours, {"np.savetxt": by_numpy}, same=same)


def read_again(folder, scale, title, must, read):
    path = suppressed_int16(folder, scale).source
    plain = made(folder, "plain.bin", lambda plain: by_gwframe(path, "X1:ADC", 512 * scale)().tofile(plain))

    def ours(point):
        return read(point / path.name / "channels/X1:ADC/data.bin")

    def limit():
        def read_data(point):
            return read(point / "data")

        return limits.from_memory(plain.read_bytes(), read_data, before=read_data)

    return Job(title, must, path, ours, {"a cached file": lambda: read(plain)}, before=ours, limit=limit)


def second_read(folder, scale):
    return read_again(folder, scale, "A second read of data.bin, 64 MiB", 0.4, lambda file: np.fromfile(file, "i2"))


def second_read_in_pieces(folder, scale):
    def read(file):
        with open(file, "rb", buffering=0) as stream:
            buffer = bytearray(1 << 20)
            return [buffer[:8] for _ in iter(lambda: stream.readinto(buffer), 0)]

    return read_again(folder, scale, "The same into one small buffer, as `cat` reads", None, read)


def first_listing(folder, scale):
    def write(top):
        for number in range(100_000 * scale):
            (top / str(number // 1000)).mkdir(parents=True, exist_ok=True)
            (top / f"{number // 1000}/X-R-{START + 4 * number}-4.gwf").touch()

    path = made(folder, "frames", write)
    peers = {"find": lambda: subprocess.run(["find", path], stdout=subprocess.DEVNULL, check=True) and ["X-R"]}
    return Job("First listing of `@all`, 100,000 files", 0.5, path, lambda point: os.listdir(point / "@all"), peers)


def hour_of_strain(folder, scale):
    """The first of its files, of 32 s each; and a function that reads them all with gwframe."""
    starts = range(START, START + 3616 * scale, 32)
    top = folder / "hour"
    paths = [top / f"X-X1_HOFT-{start}-32.gwf" for start in starts]
    if not paths[-1].exists():
        values = 1e-21 * np.random.default_rng(8).standard_normal(32 << 14)
        for path, start in zip(paths, starts, strict=True):
            channels = [("X1:STRAIN", np.roll(values, start), 16384, "proc")]
            writing.write_frames(path, [start], 32, lambda _, channels=channels: channels)
    return paths[0], lambda: np.concatenate([gwframe.read(path, "X1:STRAIN").array for path in paths])


def resampled(folder, scale):
    path, read = hour_of_strain(folder, scale)

    def ours(point):
        return np.load(point / f"@all/X-X1_HOFT/channels/X1:STRAIN/resample=1024/{START + 8}..+{3600 * scale}/data.npy")

    def by_scipy():
        return scipy.signal.resample_poly(read(), 1, 16)[8 << 10 :][: 3600 << 10]

    def same(got, want):
        # scipy's own filter is four times shorter and far less steep, so the two differ near the Nyquist frequency.
        return np.corrcoef(got, want)[0, 1] > 0.9

    title = "An hour of 16,384 Hz strain in 113 files, resampled to 1,024 Hz"
    return Job(title, 2, path, ours, {"gwframe and scipy": by_scipy}, same=same)


def trend(folder, scale):
    path, read = hour_of_strain(folder, scale)

    def ours(point):
        bins = point / f"@all/X-X1_HOFT/channels/X1:STRAIN/{START}..+{3600 * scale}/trend=1"
        return np.array([np.load(bins / name / "data.npy") for name in ("mean", "min", "max", "rms")])

    def by_numpy():
        bins = read().reshape(-1, 16384)[:3600]
        return np.array([bins.mean(1), bins.min(1), bins.max(1), np.sqrt(np.einsum("ij,ij->i", bins, bins) / 16384)])

    def same(got, want):
        return np.allclose(got, want, rtol=1e-9, atol=1e-35)

    return Job("The one-second trend of that hour", 2, path, ours, {"gwframe and numpy": by_numpy}, same=same)


def median_asd(folder, scale):
    path, read = hour_of_strain(folder, scale)

    def ours(point):
        return np.load(point / f"@all/X-X1_HOFT/channels/X1:STRAIN/{START}..+{3600 * scale}/asd=8/data.npy")

    def by_scipy():
        return np.sqrt(scipy.signal.welch(read()[: 3600 << 14], 16384, nperseg=8 << 14, average="median")[1])

    def same(got, want):
        return np.allclose(got, want, rtol=1e-9, atol=0)

    return Job("The median `asd=8` of that hour", 3, path, ours, {"gwframe and scipy": by_scipy}, same=same)


JOBS = [
    gzip_channel,
    suppressed_int16,
    suppressed_float32,
    list_channels,
    one_of_many,
    first_second,
    whole_sft,
    sft_band,
    check_sft,
    raw_channel,
    filterbank,
    table_column,
    text,
    second_read,
    second_read_in_pieces,
    first_listing,
    resampled,
    trend,
    median_asd,
]
