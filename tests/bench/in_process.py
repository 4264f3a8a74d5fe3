"""Times the Python module, beside a mount with root's read-ahead and one with an ordinary user's."""

import os
import statistics
import sys
from functools import partial
from pathlib import Path

import archive_jobs
import archives
import gwfs
import jobs
import limits
import numpy as np
from mounting import mounted
from timing import CACHE_MIB, ms, ratio_text, row, timed, warm_pages

ROOTS_KIB, USERS_KIB = 1024, 128


def strain(folder, scale):
    job = archive_jobs.strain(folder, scale)

    def loop():
        return np.concatenate([job.peer(file) for file in archives.files_in(job.source)])

    # The source of a tree is the folder that a job's file is in.
    return jobs.Job(job.title, None, job.source / "@all", job.ours, {job.peer_name: loop})


FLOORS = {jobs.gzip_channel: 2.2, jobs.whole_sft: 6, jobs.sft_band: 6, jobs.raw_channel: 1, strain: 4}


def by_module(job, result_bytes):
    warm_pages(result_bytes)
    return timed(gwfs.open(job.source.parent, cache_size=f"{CACHE_MIB}M").array, job.ours.path)


def by_mount(job, result_bytes, read_ahead_kib):
    with mounted(job.source.parent, f"cache-size={CACHE_MIB}M") as point:
        Path(f"/sys/class/bdi/0:{os.minor(point.stat().st_dev)}/read_ahead_kb").write_text(str(read_ahead_kib))
        warm_pages(result_bytes)
        return timed(job.ours, point)[0]


def one_round(job):
    result_bytes = gwfs.open(job.source.parent).stat(job.ours.path).size
    seconds, values = by_module(job, result_bytes)
    of_peers = []
    for name, peer in job.peers.items():
        warm_pages(result_bytes)
        their_seconds, theirs = timed(peer)
        of_peers.append(their_seconds)
        if not job.same(values, theirs):
            sys.exit(f"{job.title}: the module and {name} disagree")
    del values, theirs
    return seconds, by_mount(job, result_bytes, ROOTS_KIB), by_mount(job, result_bytes, USERS_KIB), *of_peers


def as_users_get_it(folder, rounds):
    """Gives the targets that were missed. It needs root, to set the read-ahead."""
    row("Job", "Peer", "In process", "Floor", "Root's mount", "A user's mount")
    row(*["---"] * 6)
    missed = []
    for make, floor in FLOORS.items():
        job = make(folder / "1", 1)
        # The first round warms the page cache.
        times = [one_round(job) for _ in range(rounds + 1)][1:]
        module, root, user, *peers = map(statistics.median, zip(*times, strict=True))
        peer, name = min(zip(peers, job.peers, strict=True))
        cells = [f"{ms(seconds)}, {ratio_text(peer / seconds)}" for seconds in (module, root, user)]
        top = job.source.parent.resolve()
        text, passes = limits.verdict(module, peer, floor, partial(limits.same_calls, top / job.ours.path, top))
        row(job.title, f"{name} {ms(peer)}", cells[0], text, *cells[1:])
        if not passes:
            missed.append(f"{job.title}, in process: {ratio_text(peer / module)} of {floor}x")
    return missed


JOBS = [as_users_get_it]
