"""Times the commonest job in the field: a few channels over raw frame files that have 150,000, with no index."""

import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import archive_jobs
import archives
import gwframe
import lal
import lalframe
import numpy as np
import remote
import writing
from archive_jobs import FIRST
from mounting import mounted, status
from timing import CACHE_MIB, ms, ratio_text, row, timed

FILES, SECONDS, CHANNELS = 24, 4, 150_000
ONE = [writing.slow_name(12_000)]
# The first channel, and then the others in the order in which a pattern gives them.
THOUSAND = sorted(map(writing.slow_name, range(12_000, 13_000)))
CHANNEL = f"@all/X-X1_R/channels/{ONE[0]}"
SLICE = f"{FIRST}..+{FILES * SECONDS}"
MOST_BYTES = 16e6 + (FILES - 1) * (64 << 10)
MOST_SECONDS_TO_INDEX = 0.15


def archive(folder, version=8):
    write = partial(archive_jobs.write_frame, SECONDS, CHANNELS, 2048, "f4", version=version)
    return archive_jobs.archive(folder, f"wide{version}", "X-X1_R", ".gwf", FILES, SECONDS, write)


def one_channel(point):
    return np.load(point / CHANNEL / SLICE / "data.npy")[np.newaxis]


def thousand_channels(point):
    return np.load(point / CHANNEL / "with=X1:*-SENSOR_012*" / SLICE / "data.npy").T


def by_lalframe(names, paths):
    return np.concatenate([archive_jobs.slow_by_lalframe(names, path) for path in paths], axis=-1)


def by_gwframe(names, paths):
    return np.concatenate([gwframe.read(path, names[0]).array for path in paths])[np.newaxis]


def by_framel(names, paths):
    values = np.frombuffer(subprocess.check_output(["by_framel", *paths, "--", *names], timeout=600), "f4")
    return values.reshape(len(paths), len(names), -1).transpose(1, 0, 2).reshape(len(names), -1)


def by_lal_stream(cache):
    stream = lalframe.FrStreamCacheOpen(lal.CacheImport(str(cache)))
    series = lalframe.FrStreamReadREAL4TimeSeries(stream, ONE[0], lal.LIGOTimeGPS(FIRST), FILES * SECONDS, 0)
    return series.data.data


def compare(title, floor, source, ours, peers, rounds):
    """Prints a row, and gives what was missed and the bytes that gwfs has read. The floor is against the first peer."""
    times = []
    for _ in range(rounds + 1):
        with mounted(source, f"cache-size={CACHE_MIB}M,index=") as point:
            seconds, values = timed(ours, point)
            bytes_read = status(point)["counters"]["bytes_read"]
        times.append(seconds)
    our_seconds = statistics.median(times[1:])
    cells, ratios = [], []
    for name, peer in peers.items():
        their_rounds = [timed(peer) for _ in range(3)]
        if not np.array_equal(values, their_rounds[0][1]):
            sys.exit(f"{title}: gwfs and {name} disagree")
        their_seconds = statistics.median(seconds for seconds, _ in their_rounds)
        ratios.append(their_seconds / our_seconds)
        cells.append(f"{name} {ms(their_seconds)}, **{ratio_text(ratios[-1])}**")
    row(title, f"{ms(our_seconds)}, {bytes_read / 1e6:.1f} MB", "; ".join(cells), f"{floor}x")
    return [f"{title}: {ratio_text(ratios[0])} of {floor}x"] * (ratios[0] < floor), bytes_read


def seconds_to_index(source):
    with tempfile.TemporaryDirectory() as index:
        command = ["gwfs", "index", source, "--index", index]
        return timed(partial(subprocess.run, command, check=True, capture_output=True))[0]


def wide_frames(folder, rounds):
    """Gives the targets that were missed."""
    source = archive(folder / "1")
    paths = archives.files_in(source)
    row("Job", "gwfs, and what it reads", "Peers", "Floor")
    row(*["---"] * 4)

    peers = {"lalframe": partial(by_lalframe, ONE, paths), "FrameL in C": partial(by_framel, ONE, paths)}
    missed, bytes_read = compare("One channel", 35, source, one_channel, peers, rounds)
    missed += [f"One channel: {bytes_read} bytes"] * (bytes_read > MOST_BYTES)

    newer = archive(folder / "1", 9)
    peers = {"gwframe": partial(by_gwframe, ONE, archives.files_in(newer))}
    missed += compare("The same in version 9", 35, newer, one_channel, peers, rounds)[0]

    peers = {"lalframe": partial(by_lalframe, THOUSAND, paths), "FrameL in C": partial(by_framel, THOUSAND, paths)}
    missed += compare("1,000 channels by `with=`", 10, source, thousand_channels, peers, rounds)[0]

    with tempfile.NamedTemporaryFile("w", suffix=".lcf") as cache:
        for number, path in enumerate(paths):
            print(
                "X X1_R", FIRST + number * SECONDS, SECONDS, f"file://localhost{path.resolve()}", file=cache, flush=True
            )

        def ours(point):
            return by_lal_stream(point / CHANNEL / SLICE / "frames=32/frames.lcf")

        peers = {"LAL on the originals": partial(by_lal_stream, Path(cache.name))}
        missed += compare("LAL's frame stream on `frames.lcf`", 20, source, ours, peers, rounds)[0]

    seconds = statistics.median(seconds_to_index(source) for _ in range(3)) / FILES
    row("`gwfs index`, for each file", ms(seconds), "", ms(MOST_SECONDS_TO_INDEX))
    return missed + [f"`gwfs index`: {ms(seconds)} a file"] * (seconds > MOST_SECONDS_TO_INDEX)


def wide_by_url(folder, _rounds):
    def job(folder):
        source = archive(folder)
        title = f"One channel over {FILES} frame files of {CHANNELS:,} channels"
        files = archives.files_in(source)
        return remote.RemoteJob(title, (60, 0.011), source, files, one_channel, partial(by_lalframe, ONE))

    return remote.compare([job], folder)


JOBS = [wide_frames, wide_by_url]
