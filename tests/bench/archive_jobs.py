"""The benchmark's jobs over whole archives: many files in folders of 100,000 GPS seconds, as sites keep them."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import lalframe
import lalpulsar
import limits
import numpy as np
import writing
from igwn_ligolw import ligolw, utils
from jobs import Load

# Each archive crosses from one folder to the next.
FIRST = writing.START - 960


@dataclass
class ArchiveJob:
    title: str
    # The ratios to reach on a local disk, and at a round trip of 5 ms.
    must: tuple[float, float]
    source: Path
    # From the mount point to the values.
    ours: Callable
    peer_name: str
    # From the path of one file to its values, which are joined along their last axis.
    peer: Callable
    # It takes the path and the start of a further file.
    write: Callable
    # Measures what limits the job on a local disk, if it is below its floor.
    limit: Callable | None = None


def archive(folder, name, prefix, suffix, files, seconds, write):
    """A folder of files, each from `write(path, start)`, unless it is there."""
    top = folder / name
    if not top.exists():
        unfinished = folder / f"partial-{name}"
        for start in range(FIRST, FIRST + files * seconds, seconds):
            path = unfinished / str(start // 100_000) / f"{prefix}-{start}-{seconds}{suffix}"
            path.parent.mkdir(parents=True, exist_ok=True)
            write(path, start)
        unfinished.rename(top)
    return top


def write_frame(seconds, slow_channels, rate, dtype, path, start, version=8):
    def channels(_):
        random = np.random.default_rng(start)
        slow = random.standard_normal(16 * seconds, np.float32)
        for number in range(slow_channels):
            yield writing.slow_name(number), slow + number, 16, "adc"
        yield "X1:STRAIN", random.standard_normal(rate * seconds, dtype), rate, "proc"

    writing.write_frames(path, [start], seconds, channels, version=version)


def slow_by_lalframe(names, path):
    file = lalframe.FrFileOpenURL(str(path))
    return np.array([lalframe.FrFileReadREAL4TimeSeries(file, name, 0).data.data for name in names])


def slow_by_gwfs(names, seconds, point):
    channels = point / "@all/X-X1_R/channels"
    return np.array([np.load(channels / name / f"{FIRST}..+{seconds}/data.npy") for name in names])


def slow_channels(folder, scale, title, must, numbers):
    write = partial(write_frame, 16, 4000, 2048, "f4")
    source = archive(folder, "raw", "X-X1_R", ".gwf", 120 * scale, 16, write)
    names = [writing.slow_name(number) for number in numbers]
    ours = partial(slow_by_gwfs, names, 120 * scale * 16)
    return ArchiveJob(title, must, source, ours, "lalframe", partial(slow_by_lalframe, names), write)


def one_slow_channel(folder, scale):
    return slow_channels(folder, scale, "One slow channel over 120 frame files of 4,000 channels", (4, 8), [1234])


def fifty_slow_channels(folder, scale):
    return slow_channels(folder, scale, "50 such channels, one after another", (2, 6), range(7, 4000, 80))


def fifty_side_by_side(folder, scale):
    numbers = range(7, 4000, 80)
    first, *others = map(writing.slow_name, numbers)
    steps = "/".join(f"with={name}" for name in others)
    group = f"@all/X-X1_R/channels/{first}/{steps}/{FIRST}..+{120 * scale * 16}/data.npy"
    job = slow_channels(folder, scale, "The same 50, by `with=`", (5, 6), numbers)
    job.ours = lambda point: np.load(point / group).T
    return job


def strain_by_lalframe(path):
    return lalframe.FrFileReadREAL8TimeSeries(lalframe.FrFileOpenURL(str(path)), "X1:STRAIN", 0).data.data


def strain(folder, scale):
    write = partial(write_frame, 4, 3, 4096, "f8")
    source = archive(folder, "strain", "X-X1_HOFT", ".gwf", 600 * scale, 4, write)
    ours = Load(f"@all/X-X1_HOFT/channels/X1:STRAIN/{FIRST}..+{600 * scale * 4}/data.npy")
    return ArchiveJob("Strain over 600 files, 79 MB", (3, 8), source, ours, "lalframe", strain_by_lalframe, write)


def band_by_lalpulsar(path):
    return lalpulsar.LoadSFTs(lalpulsar.SFTdataFind(str(path), None), 102, 102.1).data[0].data.data.copy()


def band_of_many(folder, scale):
    def write(path, start):
        writing.write_sfts(path, [start], 50 * 1800, 100 * 1800, seed=start)

    band = "@all/H1_1800SFT_X/channels/H1/102..102.1Hz/data.npy"

    def ours(point):
        return np.load(point / band).ravel()

    source = archive(folder, "sft", "H-1_H1_1800SFT_X", ".sft", 1000 * scale, 1800, write)
    limit = partial(limits.same_calls_through_fuse, source.resolve() / band, source.resolve())
    return ArchiveJob("0.1 Hz over 1,000 SFT files", (3, 8), source, ours, "lalpulsar", band_by_lalpulsar, write, limit)


def write_bursts(path, start):
    random = np.random.default_rng(start)
    lines = ["<?xml version='1.0' encoding='utf-8'?>", "<LIGO_LW>", '<Table Name="sngl_burst:table">']
    lines += [f'<Column Name="{name}" Type="int_4s"/>' for name in ("peak_time", "peak_time_ns")]
    lines += [f'<Column Name="{name}" Type="real_4"/>' for name in ("peak_frequency", "snr")]
    lines.append('<Stream Name="sngl_burst:table" Delimiter="," Type="Local">')
    for nanoseconds in sorted(random.integers(64 * 10**9, size=200)):
        second, fraction = divmod(nanoseconds, 10**9)
        lines.append(f"{start + second},{fraction},{random.uniform(10, 2000):.2f},{random.uniform(5, 50):.3f},")
    lines[-1] = lines[-1].rstrip(",")
    lines += ["</Stream>", "</Table>", "</LIGO_LW>"]
    path.write_bytes(gzip.compress("\n".join(lines).encode()))


def snr_by_igwn(path):
    table = ligolw.Table.get_table(utils.load_filename(str(path)), "sngl_burst")
    return np.array([row.snr for row in table], np.float32)


def column_of_many(folder, scale):
    def ours(point):
        return np.load(point / "@all/X1-BURSTS/tables/sngl_burst/columns/snr.npy")

    source = archive(folder, "triggers", "X1-BURSTS", ".xml.gz", 1000 * scale, 64, write_bursts)
    title = "One column over 1,000 gzipped trigger files"
    return ArchiveJob(title, (10, 10), source, ours, "igwn-ligolw", snr_by_igwn, write_bursts)


JOBS = [one_slow_channel, fifty_slow_channels, fifty_side_by_side, strain, band_of_many, column_of_many]
