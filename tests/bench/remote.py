"""Times gwfs on a URL beside downloading the files and reading them with the peer. nginx counts the bytes."""

import statistics
import sys
import tempfile
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import archive_jobs
import archives
import jobs
import numpy as np
from baseband import guppi
from mounting import mounted
from serving import free_port, nginx_of, running
from timing import CACHE_MIB, ms, ratio_text, row, timed

MILLISECONDS = 20
MEGABITS = 100
# Enough to fill the link.
DOWNLOADS_AT_ONCE = 4
ROUNDS = 3


@dataclass
class RemoteJob:
    title: str
    # The ratio to reach, and the share of the bytes not to pass.
    must: tuple[float, float]
    folder: Path
    files: list[Path]
    ours: Callable
    # From the downloaded files to the values.
    peer: Callable


def from_archive(job, must):
    def peer(paths):
        return np.concatenate([job.peer(path) for path in paths], axis=-1)

    return RemoteJob(job.title, must, job.source, archives.files_in(job.source), job.ours, peer)


def remote_slow_channel(folder):
    return from_archive(archive_jobs.one_slow_channel(folder, 1), (3, 0.25))


def remote_band(folder):
    return from_archive(archive_jobs.band_of_many(folder, 1), (3, 0.05))


def remote_raw_channel(folder):
    job = jobs.raw_channel(folder, 1)

    def peer(paths):
        with guppi.open(paths[0], "rb") as file:
            parts = [file.read_frame(memmap=True).payload.words.reshape(64, -1)[17] for _ in range(8)]
            return np.concatenate(parts).reshape(-1, 2, 2)

    return RemoteJob(
        "One of the 64 channels of a 1 GiB RAW file", (3, 0.03), job.source.parent, [job.source], job.ours, peer
    )


def remote_long_vector(folder):
    job = jobs.first_second(folder, 1)

    def peer(paths):
        return jobs.by_gwframe(paths[0], "X1:STRAIN", 1)()

    return RemoteJob(job.title, (0, 1.01), job.source.parent, [job.source], job.ours, peer)


@contextmanager
def behind_link(url):
    port = free_port()
    words = [port, url.rsplit(":", 1)[1], MILLISECONDS, MEGABITS]
    with running([sys.executable, Path(__file__).with_name("slow_link.py"), *map(str, words)], port):
        yield f"http://127.0.0.1:{port}/"


def download_and_read(job, url, scratch):
    def download(file):
        return urllib.request.urlretrieve(url + str(file.relative_to(job.folder)), Path(scratch, file.name))[0]

    with ThreadPoolExecutor(DOWNLOADS_AT_ONCE) as pool:
        return job.peer(list(pool.map(download, job.files)))


def compare(chosen, folder):
    """Gives the targets that were missed."""
    row("Job", "Share of the bytes", "Requests", "gwfs", "Download, then the peer", "Ratio")
    row(*["---"] * 6)
    missed = []
    for job in (make(folder / "1") for make in chosen):
        with nginx_of(job.folder) as (near, log), behind_link(near) as url, tempfile.TemporaryDirectory() as scratch:
            their_seconds, want = timed(download_and_read, job, url, scratch)
            times = []
            for _ in range(ROUNDS if job.must[0] else 1):
                log.take()
                with mounted(url, f"cache-size={CACHE_MIB}M") as point:
                    seconds, values = timed(job.ours, point)
                times.append(seconds)
                if not np.array_equal(values, want):
                    sys.exit(f"{job.title}: gwfs and the peer disagree")
            requests = log.take()
        share = sum(request.sent for request in requests) / sum(file.stat().st_size for file in job.files)
        ours = statistics.median(times)
        ratio = their_seconds / ours
        row(job.title, f"{share:.1%}", f"{len(requests):,}", ms(ours), ms(their_seconds), f"**{ratio_text(ratio)}**")
        if ratio < job.must[0] or share > job.must[1]:
            missed.append(f"{job.title}, by URL: {ratio_text(ratio)}, for {share:.1%} of the bytes")
    return missed


JOBS = [remote_slow_channel, remote_band, remote_raw_channel, remote_long_vector]
