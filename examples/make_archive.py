#!/usr/bin/env python3
"""Write the example archive: an invented detector X1 and an invented radio scan, in all four formats.

The archive is in the repository. Run this only to change it, with the packages of tests/peers/requirements.txt.
"""

import base64
import gzip
import shutil
from pathlib import Path

import gwframe
import lal
import lalpulsar
import numpy as np
from numpy.typing import NDArray

ARCHIVE = Path(__file__).resolve().parent / "archive"
START = 1_400_000_000
RATE = 2048
MERGER = 16.25
FILE_STARTS = (0, 8, 16, 32)
RANDOM = np.random.default_rng(1)

Floats = NDArray[np.float64]

README = """\
Everything here is synthetic; ../make_archive.py writes it.

frames/  32 s of a detector X1, with a gap from GPS 1400000024 to 1400000032 and a chirp that ends at 1400000016.25
sft/     a day of SFTs in two adjacent bands, with a line that wanders from one into the other
raw/     two radio scans of four channels: demo_guppi has a drifting tone in channel 0001, and demo_off only noise
xml/     triggers, a noise spectrum, and the swept sine of a pendulum
"""


def noise_asd(frequency: Floats) -> Floats:
    """A seismic wall, a floor, shot noise and the mains line."""
    f = np.maximum(frequency, 8.0)
    return np.asarray(5e-24 * np.sqrt((40 / f) ** 8 + 1 + (f / 300) ** 2 + 400 / (1 + ((f - 60) / 0.1) ** 2)))


def strain(seconds: int) -> Floats:
    count = seconds * RATE
    shape = noise_asd(np.fft.rfftfreq(count, 1 / RATE).astype(np.float64)) * np.sqrt(RATE / 2)
    noise = np.fft.irfft(np.fft.rfft(RANDOM.standard_normal(count)) * shape)
    # An inspiral to leading order, for a chirp mass of 8 suns.
    mass = 8 * 4.925e-6
    left = np.maximum(MERGER - np.arange(count) / RATE, 1e-4)
    frequency = (5 / (256 * left)) ** 0.375 * mass**-0.625 / np.pi
    taper = np.clip((frequency - 22) / 6, 0, 1) * np.clip((420 - frequency) / 120, 0, 1)
    chirp = 3e-22 * taper * (frequency / 100) ** (2 / 3) * np.cos(2 * (left / (5 * mass)) ** 0.625)
    return np.asarray(noise + chirp)


def write_frames(folder: Path) -> None:
    time = np.arange(40 * 256) / 256
    quake = 900 * np.exp(-(((time - 23) / 2.5) ** 2)) * np.sin(2 * np.pi * 3 * time)
    ground = 200 * np.sin(2 * np.pi * 0.15 * time) + quake + 20 * RANDOM.standard_normal(time.size)
    channels = [
        ("X1:STRAIN", strain(40), RATE, "strain", "proc"),
        ("X1:SEISMIC_Z", ground.astype(np.int16), 256, "counts", "adc"),
        ("X1:LOCKED", ((time[::16] < 23.5) | (time[::16] > 33)).astype(np.int32), 16, "", "adc"),
    ]
    for start in FILE_STARTS:
        with gwframe.FrameWriter(folder / f"X-X1_DEMO-{START + start}-8.gwf") as writer:
            for second in (start, start + 4):
                frame = gwframe.Frame(START + second, 4, name="X1")
                for name, values, rate, unit, kind in channels:
                    frame.add_channel(name, values[second * rate : (second + 4) * rate], rate, unit, "", kind)
                writer.write_frame(frame)


def write_sfts(folder: Path) -> None:
    tbase, bins = 1800, 360
    starts = [START + tbase * number for number in range(48) if not 30 <= number < 34]
    level = 1e-23 * np.sqrt(tbase / 4)
    data = level * RANDOM.standard_normal((len(starts), 2 * bins, 2)).view(np.complex128)[..., 0]
    for row, start in zip(data, starts, strict=True):
        place = bins + 60 * np.sin(2 * np.pi * (start - START) / 86164)
        row += 14 * level * np.sinc(np.arange(2 * bins) - place)
    for first in (0, bins):
        vector = lalpulsar.CreateSFTVector(len(starts), bins)
        for sft, start, row in zip(vector.data, starts, data, strict=True):
            sft.name, sft.epoch, sft.deltaF = "X1", lal.LIGOTimeGPS(start), 1 / tbase
            sft.f0 = 100 + first / tbase
            sft.data.data = row[first : first + bins].astype(np.complex64)
        name = f"X-{len(starts)}_X1_1800SFT_demo_NBF0100Hz{first}W0000Hz{bins}-{START}-86400.sft"
        lalpulsar.WriteSFTVector2NamedFile(vector, str(folder / name), "rectangular", 0, "gwfs example")


def write_raw(folder: Path) -> None:
    time = np.arange(4 * 8192) * 1e-6
    shape = (4, time.size, 2, 2)
    on_target = 12 * RANDOM.standard_normal(shape)
    phase = 2 * np.pi * (1e5 * time + 3e6 * time**2)
    on_target[1] += 9 * np.stack([np.cos(phase), np.sin(phase)], axis=-1)[:, None, :]
    write_scan(folder / "demo_guppi", on_target, "DEMO", 60782)
    write_scan(folder / "demo_off", 12 * np.random.default_rng(2).standard_normal(shape), "DEMO_OFF", 60783)


def write_scan(stem: Path, voltages: Floats, source: str, second_of_day: int) -> None:
    """Four blocks, in two files."""
    channels, samples = len(voltages), voltages.shape[1] // 4
    for block in range(4):
        cards: dict[str, object] = {
            "BACKEND": "'GUPPI   '",
            "TELESCOP": "'GBT     '",
            "SRC_NAME": f"'{source:8}'",
            "RA_STR": "'17:10:03.9840'",
            "DEC_STR": "'+12:10:58.8000'",
            "OBSFREQ": 1420.0,
            "OBSBW": 4.0,
            "CHAN_BW": 1.0,
            "OBSNCHAN": channels,
            "NPOL": 4,
            "NBITS": 8,
            "TBIN": "1E-06",
            "OVERLAP": 0,
            "PKTFMT": "'1SFA    '",
            "PKTSIZE": 8192,
            "PKTIDX": 16 * block,
            "STT_IMJD": 60447,
            "STT_SMJD": second_of_day,
            "STT_OFFS": 0,
            "BLOCSIZE": channels * samples * 4,
        }
        header = "".join(f"{key:8}= {value!s:>20}".ljust(80) for key, value in cards.items()) + "END".ljust(80)
        with Path(f"{stem}.{block // 2:04}.raw").open("ab") as file:
            file.write(header.encode())
            file.write(voltages[:, block * samples : (block + 1) * samples].round().astype(np.int8).tobytes())


def document(body: str, name: str = "") -> bytes:
    root = f'<LIGO_LW Name="{name}">' if name else "<LIGO_LW>"
    return f"<?xml version='1.0' encoding='utf-8'?>\n{root}\n{body}</LIGO_LW>\n".encode()


def triggers(start: int, seconds: int) -> str:
    found = [(time, 4 + RANDOM.exponential(0.6)) for time in RANDOM.uniform(start, start + seconds, 2 * seconds)]
    found += [(MERGER, 24.6)] if start <= MERGER < start + seconds else []
    rows = ",\n".join(
        f'"X1",{START + int(time)},{round(time % 1 * 1e9)},'
        f"{snr:.3f},{8 if time == MERGER else RANDOM.uniform(2, 40):.2f}"
        for time, snr in sorted(found)
    )
    types = {"ifo": "lstring", "end_time": "int_4s", "end_time_ns": "int_4s", "snr": "real_4", "mchirp": "real_4"}
    columns = "".join(f'<Column Name="{name}" Type="{kind}"/>\n' for name, kind in types.items())
    return f'<Table Name="sngl_inspiral:table">\n{columns}<Stream Delimiter=",">\n{rows}\n</Stream>\n</Table>\n'


def psd() -> str:
    offsets = np.arange(2000, dtype=np.float64) / 2
    rows = "\n".join(f"{x} {y:.6e}" for x, y in zip(offsets, noise_asd(10 + offsets) ** 2, strict=True))
    return f"""<LIGO_LW Name="REAL8FrequencySeries">
<Time Type="GPS" Name="epoch">{START}</Time>
<Param Name="f0:param" Type="real_8" Unit="s^-1">10</Param>
<Param Name="instrument:param" Type="lstring">X1</Param>
<Array Type="real_8" Name="psd:array" Unit="s strain^2">
<Dim Name="Frequency" Unit="s^-1" Start="10" Scale="0.5">{offsets.size}</Dim>
<Dim Name="Frequency,Real">2</Dim>
<Stream Type="Local" Delimiter=" ">
{rows}
</Stream>
</Array>
</LIGO_LW>
"""


def swept_sine() -> str:
    frequency = np.geomspace(20, 0.05, 200)
    response = 1 / (1 - (frequency / 0.8) ** 2 + 1j * frequency / 0.8 / 15)
    coherence = 1 / (1 + (0.003 / abs(response)) ** 2)
    results = [(3, "floatComplex", "<c8", response), (5, "float", "<f4", coherence)]
    return "".join(
        f"""<LIGO_LW Name="Result[{number}]" Type="TransferFunction">
<Param Name="Subtype" Type="int">{subtype}</Param>
<Time Name="t0" Type="GPS">{START}.0</Time>
<Param Name="f0" Type="double">0</Param>
<Param Name="df" Type="double">0</Param>
<Param Name="BW" Type="double">0.01</Param>
<Param Name="Window" Type="int">1</Param>
<Param Name="AverageType" Type="int">0</Param>
<Param Name="Averages" Type="int">10</Param>
<Param Name="N" Type="int">{frequency.size}</Param>
<Param Name="M" Type="int">1</Param>
<Param Name="ChannelA" Type="string" Unit="channel">X1:PENDULUM_EXC</Param>
<Param Name="ChannelB[0]" Type="string" Unit="channel">X1:PENDULUM_OUT</Param>
<Array Type="{kind}">
<Dim>2</Dim>
<Dim>{frequency.size}</Dim>
<Stream Encoding="LittleEndian,base64">
{base64.encodebytes(np.array([frequency, values], dtype).tobytes()).decode()}</Stream>
</Array>
</LIGO_LW>
"""
        for number, (subtype, kind, dtype, values) in enumerate(results)
    )


def write_xml(folder: Path) -> None:
    for start, seconds in ((0, 24), (32, 8)):
        packed = gzip.compress(document(triggers(start, seconds)), mtime=0)
        (folder / f"X1-DEMO_TRIGGERS-{START + start}-{seconds}.xml.gz").write_bytes(packed)
    (folder / "psd.xml.gz").write_bytes(gzip.compress(document(psd()), mtime=0))
    (folder / "swept_sine.xml").write_bytes(document(swept_sine(), "Diagnostics Test"))


def segment_table(name: str, spans: list[tuple[int, int]]) -> str:
    names = ("segment_def_id", "start_time", "start_time_ns", "end_time", "end_time_ns")
    columns = "".join(f'<Column Name="{column}" Type="int_4s"/>\n' for column in names)
    rows = ",\n".join(f"0,{START + start},0,{START + end},0" for start, end in spans)
    return f'<Table Name="{name}:table">\n{columns}<Stream Delimiter=",">\n{rows}\n</Stream>\n</Table>\n'


def write_segments(folder: Path) -> None:
    science = [(2, 22), (33, 38)]
    rows = [f"{number} {START + start} {START + end} {end - start}\n" for number, (start, end) in enumerate(science)]
    (folder / "science.txt").write_text("# seg start stop duration\n" + "".join(rows))
    types = {"segment_def_id": "int_4s", "ifos": "lstring", "name": "lstring", "version": "int_4s"}
    columns = "".join(f'<Column Name="{name}" Type="{kind}"/>\n' for name, kind in types.items())
    stream = '<Stream Delimiter=",">\n0,"X1","WINDY",1\n</Stream>\n'
    definer = f'<Table Name="segment_definer:table">\n{columns}{stream}</Table>\n'
    segments = segment_table("segment", [(5, 7), (20, 21)]) + segment_table("segment_summary", [(0, 40)])
    (folder / "vetoes.xml").write_bytes(document(definer + segments))


def main() -> None:
    shutil.rmtree(ARCHIVE, ignore_errors=True)
    writers = {
        "frames": write_frames,
        "sft": write_sfts,
        "raw": write_raw,
        "xml": write_xml,
        "segments": write_segments,
    }
    for name, write in writers.items():
        (ARCHIVE / name).mkdir(parents=True)
        write(ARCHIVE / name)
    (ARCHIVE / "README.txt").write_text(README)


if __name__ == "__main__":
    main()
