"""Times gwfs on archives that gain a file each second."""

import os
import statistics
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import archive_jobs
import archives
import numpy as np
import writing
from timing import ms, row

FILES = 100_000
LONGEST_DELAY = 1.5
MOST_SLOWDOWN = 1.2
RATE = 16


def write_second(path, start):
    writing.write_frames(path, [start], 1, lambda _: [("X1:A", np.full(RATE, start, "f8"), RATE, "proc")])


def follow_delay(folder, rounds):
    """Gives the targets that were missed."""
    row("Archive", "Median delay", "Longest")
    row(*["---"] * 3)
    missed = []
    for title, files_per_folder in [("in folders of 1,000", 1000), ("in one folder", FILES)]:
        with tempfile.TemporaryDirectory(dir=folder) as top:
            delays = delays_in(Path(top), files_per_folder, 2 * rounds)
        row(f"{FILES:,} files {title}", ms(statistics.median(delays)), ms(max(delays)))
        if max(delays) >= LONGEST_DELAY:
            missed.append(f"--follow, with files {title}: {max(delays):.2f} s")
    return missed


def delays_in(top, files_per_folder, arrivals):
    """The seconds from the renaming of each new file to its samples on the follower's stdout."""

    def path_of(number):
        path = top / str(min(number, FILES - 1) // files_per_folder) / f"X-R-{writing.START + number}-1.gwf"
        path.parent.mkdir(exist_ok=True)
        return path

    # No file in between is ever opened, so those can be empty.
    for number in range(FILES):
        path_of(number).touch()
    for number in (0, FILES - 1):
        write_second(path_of(number), writing.START + number)
    command = ["gwfs", "cat", "--follow", f"{top}/@all/X-R/channels/X1:A/{writing.START + FILES - 1}../data.bin"]
    random = np.random.default_rng(1)
    delays = []
    with subprocess.Popen(["timeout", "300", *command], stdout=subprocess.PIPE) as follower:
        follower.stdout.read(8 * RATE)
        for number in range(FILES, FILES + arrivals):
            write_second(top / "next", writing.START + number)
            # The jitter keeps the arrivals from falling in step with the looks.
            time.sleep(random.uniform(0.3, 1))
            (top / "next").rename(path_of(number))
            arrived = time.perf_counter()
            values = np.frombuffer(follower.stdout.read(8 * RATE))
            delays.append(time.perf_counter() - arrived)
            if list(values) != [writing.START + number] * RATE:
                raise SystemExit("--follow has written other values than have arrived")
    return delays


@contextmanager
def arriving(job, spares):
    """While it lasts, a file is added each second. The first comes at once, so that the newest file is always fresh."""
    newest_folder = archives.files_in(job.source)[-1].parent
    stop, added = threading.Event(), []

    def add():
        for spare in spares:
            added.append(newest_folder / spare.name)
            os.link(spare, added[-1])
            if stop.wait(1):
                return

    adder = threading.Thread(target=add)
    adder.start()
    try:
        yield
    finally:
        stop.set()
        adder.join()
        for path in added:
            path.unlink()
    if len(added) == len(spares):
        raise SystemExit(f"{job.title} has outlasted its spare files")


def spare_files(job, folder, count=30):
    """Files that go on from the last of the archive. They are written beforehand, to take no time from gwfs."""
    last = archives.files_in(job.source)[-1]
    prefix, start, rest = last.name.rsplit("-", 2)
    seconds = int(rest.split(".")[0])
    spares = []
    for start_of_next in range(int(start) + seconds, int(start) + (count + 1) * seconds, seconds):
        spares.append(folder / f"{prefix}-{start_of_next}-{rest}")
        job.write(spares[-1], start_of_next)
    return spares


def jobs_while_growing(folder, rounds):
    """Gives the targets that were missed."""
    row("Job", "Storage", "Still", "A file each second", "Ratio")
    row(*["---"] * 5)
    missed = []
    for job in (make(folder / "1", 1) for make in archive_jobs.JOBS):
        archives.peer_round(job, 0)
        with tempfile.TemporaryDirectory(dir=folder) as aside:
            spares = spare_files(job, Path(aside))
            for milliseconds in (0, 5):
                still, growing = [], []
                for _ in range(rounds):
                    still.append(archives.our_round(job, milliseconds))
                    with arriving(job, spares):
                        growing.append(archives.our_round(job, milliseconds))
                times = [archives.median_seconds(some) for some in (still, growing)]
                storage = f"{milliseconds} ms" if milliseconds else "local"
                row(job.title, storage, *map(ms, times), f"{times[1] / times[0]:.2f}")
                if times[1] > MOST_SLOWDOWN * times[0]:
                    missed.append(f"{job.title}, {storage}, while growing: {times[1] / times[0]:.2f} of its still time")
    return missed


JOBS = [follow_delay, jobs_while_growing]
