"""Times gwfs beside its peers, checks that the values agree, and prints Markdown tables.

Each gwfs round has a fresh mount, so only the source file is cached. Inputs are written on first use.
"""

import argparse
import os
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import archive_jobs
import archives
import growing
import in_process
import indexed
import jobs
import limits
import numpy as np
import remote
import wide
from mounting import mounted, peak_memory, status
from timing import CACHE_MIB, ms, ratio_text, row, timed, warm_pages


def our_round(job, result_bytes=0):
    with mounted(job.source.parent, f"cache-size={CACHE_MIB}M") as point:
        job.before(point)
        warm_pages(result_bytes)
        return *timed(job.ours, point), peak_memory(point)


def measure(job, rounds):
    """Median seconds of gwfs and of each peer, which take turns; and the daemon's peak memory."""
    ours, peak, peers = [], 0, {name: [] for name in job.peers | job.also}
    result_bytes = 0
    # The first round warms the page cache and compares the values.
    for number in range(rounds + 1):
        seconds, values, memory = our_round(job, result_bytes)
        result_bytes = np.asarray(values).nbytes
        ours.append(seconds)
        peak = max(peak, memory)
        for name, peer in (job.peers | job.also).items():
            if sum(peers[name][1:]) < 8:
                warm_pages(result_bytes)
                seconds, theirs = timed(peer)
                peers[name].append(seconds)
                if number == 0 and not job.same(values, theirs):
                    sys.exit(f"{job.title}: gwfs and {name} disagree")
                del theirs
        del values
    return statistics.median(ours[1:]), {name: statistics.median(times[1:]) for name, times in peers.items()}, peak


def compare(chosen, folder, rounds):
    """Gives the targets that were missed."""
    row("Job", "gwfs", "Fastest peer", "Ratio", "Floor")
    row(*["---"] * 5)
    missed = []
    for job in (make(folder / "1", 1) for make in chosen):
        ours, peers, peak = measure(job, rounds)
        best = min(job.peers, key=peers.get)
        shown = "; ".join(f"{name} {ms(peers[name])}" for name in [best, *job.also])
        ratio = peers[best] / ours
        floor, passes = limits.verdict(ours, peers[best], job.must, job.limit)
        row(job.title, ms(ours), shown, f"**{ratio_text(ratio)}**", floor)
        if not passes or peak >= CACHE_MIB + 128:
            missed.append(f"{job.title}: {ratio_text(ratio)} of {job.must}x, in {peak:.0f} MiB")
    return missed


def scale_up(chosen, folder):
    row("Job", "Time", "At ten times the size", "Growth", "Peak memory")
    row(*["---"] * 5)
    missed = []
    for make in chosen:
        times, peak = [], 0
        for scale in (1, 10):
            job = make(folder / str(scale), scale)
            rounds = [our_round(job)[::2] for _ in range(4)][1:]
            times.append(statistics.median(seconds for seconds, _ in rounds))
            peak = max(memory for _, memory in rounds)
        row(make(folder / "1", 1).title, *map(ms, times), f"{times[1] / times[0]:.1f}x", f"{peak:.0f} MiB")
        if peak >= CACHE_MIB + 128:
            missed.append(f"{job.title}: {peak:.0f} MiB")
    return missed


def cpu_seconds(point):
    fields = Path(f"/proc/{status(point)['pid']}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def concurrency(folder):
    path = jobs.gzip_channel(folder / "1", 1).source
    with mounted(path.parent, "cache-size=64M") as point, ThreadPoolExecutor(2) as pool:
        channels = sorted((point / path.name).glob("channels/*/data.npy"))
        seconds, _ = timed(lambda: list(pool.map(lambda channel: np.load(channel).size, channels)))
        print(f"Two readers on different channels: {ms(seconds)} for all 14, with the daemon on", end=" ")
        print(f"{cpu_seconds(point) / seconds:.1f} of {os.cpu_count()} cores", end=" ")
        print(f"and {peak_memory(point):.0f} MiB at cache-size=64M.")


def ticks():
    """The processors' time so far: all of it, and what the host of a virtual machine kept for others."""
    fields = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return np.array([sum(fields), fields[7]])


def main():
    groups = (wide, jobs, archive_jobs, growing, in_process, remote, indexed)
    names = {job.__name__: job for group in groups for job in group.JOBS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="of " + ", ".join(names))
    parser.add_argument("--rounds", type=int, default=9, help="at most; a slow peer stops after 8 s in all")
    parser.add_argument("--inputs", type=Path, default=Path("target/bench"), help="11 GB; with --scale, 66 GB")
    parser.add_argument("--scale", action="store_true", help="time gwfs alone, also at ten times the size")
    arguments = parser.parse_args()
    chosen = [names[name] for name in arguments.jobs or names]
    on_files = [job for job in chosen if job in jobs.JOBS]
    on_archives = [job for job in chosen if job in archive_jobs.JOBS]
    by_url = [job for job in chosen if job in remote.JOBS]
    with_index = [job for job in chosen if job in indexed.JOBS]
    before = ticks()
    missed = []
    if on_files and arguments.scale:
        missed += scale_up(on_files, arguments.inputs)
    elif on_files:
        missed += compare(on_files, arguments.inputs, arguments.rounds)
    if on_archives and arguments.scale:
        missed += archives.scale_up(on_archives, arguments.inputs)
    elif on_archives:
        missed += archives.compare(on_archives, arguments.inputs, arguments.rounds)
    for job in chosen:
        if job in wide.JOBS + growing.JOBS + in_process.JOBS and not arguments.scale:
            arguments.inputs.mkdir(parents=True, exist_ok=True)
            missed += job(arguments.inputs, arguments.rounds)
    if by_url and not arguments.scale:
        missed += remote.compare(by_url, arguments.inputs)
    if with_index and not arguments.scale:
        missed += indexed.compare(with_index, arguments.inputs, arguments.rounds)
    if not arguments.jobs and not arguments.scale:
        concurrency(arguments.inputs)
    total, stolen = ticks() - before
    print(f"The host took {stolen / total:.0%} of the processors' time; above a few percent, the ratios are too low.")
    sys.exit("\n".join(["Below its floor, or past the bound on memory:", *missed]) if missed else 0)


if __name__ == "__main__":
    main()
