"""Times gwfs over whole archives beside a peer's loop over the files, on a local disk and behind a round trip.

Each round has a fresh mount of gwfs and of the slow mirror, and includes finding the files.
"""

import hashlib
import multiprocessing
import resource
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from shutil import which

import archive_jobs
import limits
import numpy as np
from mounting import mounted, peak_memory
from timing import CACHE_MIB, NearCores, ms, ratio_text, row, timed, warm_pages

POOL_PROCESSES = 16
LARGEST_RESULT = 80 << 20
# A peer that has taken this long in all is not run again.
PEER_SECONDS = 8


@dataclass
class Storage:
    path: Path
    # Known once the block has ended.
    round_trips: int = 0


@contextmanager
def behind_round_trip(source, milliseconds, fixed_point=None):
    """A saved index goes by paths, so the rounds that share one need a `fixed_point`."""
    if not milliseconds:
        yield Storage(source)
        return
    program = Path(which("gwfs")).parent / "examples/slow-mirror"
    with nullcontext(fixed_point) if fixed_point else tempfile.TemporaryDirectory() as point:
        command = [program, source.resolve(), point, str(round(1000 * milliseconds))]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as mirror:
            if mirror.stdout.readline() != "mounted\n":
                sys.exit("the slow mirror did not mount")
            storage = Storage(Path(point))
            try:
                yield storage
            except BaseException:
                # The traceback may hold one of its files open, and the mirror would then never end.
                mirror.kill()
                raise
            finally:
                subprocess.run(["fusermount3", "-uz", point], check=True, timeout=30)
            storage.round_trips = int(mirror.communicate(timeout=30)[0])


@dataclass
class Round:
    seconds: float
    # A digest, since keeping every round's values would make each later one, of either side, run in fresh memory.
    digest: str
    round_trips: int
    memory: float = 0


def digest_of(values):
    return f"{values.dtype} {values.shape} {hashlib.sha256(np.ascontiguousarray(values)).hexdigest()}"


def our_round(job, milliseconds):
    options = f"cache-size={CACHE_MIB}M"
    if not milliseconds:
        NearCores.wait()
    with behind_round_trip(job.source, milliseconds) as storage, mounted(storage.path, options) as point:
        warm_pages(LARGEST_RESULT)
        seconds, values = timed(job.ours, point)
        memory = peak_memory(point)
    return Round(seconds, digest_of(values), storage.round_trips, memory)


def files_in(top):
    return [file for folder in sorted(top.iterdir()) for file in sorted(folder.iterdir())]


def peer_round(job, milliseconds, each=map):
    with behind_round_trip(job.source, milliseconds) as storage:
        warm_pages(LARGEST_RESULT)
        seconds, values = timed(lambda: np.concatenate(list(each(job.peer, files_in(storage.path))), axis=-1))
    return Round(seconds, digest_of(values), storage.round_trips)


def median_seconds(rounds):
    return statistics.median(one.seconds for one in rounds)


def compare_at(job, milliseconds, must, rounds, pool):
    """Prints one row, and gives what it has missed."""
    ours, loops = [], []
    for _ in range(rounds):
        ours.append(our_round(job, milliseconds))
        if sum(one.seconds for one in loops) < PEER_SECONDS:
            loops.append(peer_round(job, milliseconds))
    pooled = peer_round(job, milliseconds, pool.map)
    if any(one.digest != loops[0].digest for one in [*ours, pooled]):
        sys.exit(f"{job.title}: gwfs and {job.peer_name} disagree")
    ratio = median_seconds(loops) / median_seconds(ours)
    limit = None if milliseconds else job.limit
    floor, passes = limits.verdict(median_seconds(ours), median_seconds(loops), must, limit)
    files = len(files_in(job.source))
    trips = statistics.median(one.round_trips for one in ours)
    row(
        job.title,
        f"{milliseconds} ms" if milliseconds else "local",
        ms(median_seconds(ours)),
        f"{job.peer_name} {ms(median_seconds(loops))}",
        f"**{ratio_text(ratio)}**",
        f"{ms(pooled.seconds)}, {ratio_text(pooled.seconds / median_seconds(ours))}",
        f"{trips / files:.1f}, {loops[0].round_trips / files:.1f}" if milliseconds else "",
        floor,
    )
    memory = max(one.memory for one in ours)
    if passes and memory < CACHE_MIB + 128:
        return []
    return [f"{job.title}, at {milliseconds} ms: {ratio:.1f}x of {must}x, in {memory:.0f} MiB"]


def compare(chosen, folder, rounds):
    """Gives the targets that were missed."""
    row("Job", "Storage", "gwfs", "The peer's loop", "Ratio", "On 16 processes", "Round trips: gwfs, peer", "Floor")
    row(*["---"] * 8)
    missed = []
    with multiprocessing.Pool(POOL_PROCESSES) as pool:
        for make in chosen:
            job = make(folder / "1", 1)
            # This puts the archive in the page cache, for all who follow.
            peer_round(job, 0)
            targets = [(0, job.must[0]), (5, job.must[1])]
            if make is archive_jobs.one_slow_channel:
                targets.append((50, None))
            for milliseconds, must in targets:
                missed += compare_at(job, milliseconds, must, rounds, pool)
    return missed


def scale_up(chosen, folder):
    """Also lowers the limit on descriptors for good, so it has to come last."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    row("Job", "Time", "At ten times the files", "Growth", "Peak memory")
    row(*["---"] * 5)
    missed = []
    for make in chosen:
        times = []
        for scale in (1, 10):
            job = make(folder / str(scale), scale)
            rounds = [our_round(job, 0) for _ in range(4)][1:]
            times.append(median_seconds(rounds))
        memory = max(one.memory for one in rounds)
        row(job.title, *map(ms, times), f"{times[1] / times[0]:.1f}x", f"{memory:.0f} MiB")
        if memory >= CACHE_MIB + 128:
            missed.append(f"{job.title}: {memory:.0f} MiB")
    return missed
