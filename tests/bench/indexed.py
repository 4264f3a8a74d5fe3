"""Times a second process with the saved index, and counts its calls to the storage."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import archive_jobs
import archives
import jobs
import limits
import numpy as np
import writing
from mounting import mounted, status
from serving import nginx_of
from timing import CACHE_MIB, ms, ratio_text, row, timed, warm_pages
from writing import START

ROUND_TRIP = 5
HOURS = 8760
TREND_CHANNELS = 200
TREND = writing.slow_name(123) + ".mean"
FIRST_HOUR = archive_jobs.FIRST


def gwfs(*words):
    return subprocess.run(["gwfs", *map(str, words)], check=True, stdout=subprocess.PIPE, timeout=600).stdout


def require_same(title, ours, theirs):
    if not np.array_equal(ours, theirs):
        sys.exit(f"{title}: gwfs and the peer disagree")


def median_of(rounds, work):
    """The median of each thing that `work` gives."""
    return [statistics.median(values) for values in zip(*(work() for _ in range(rounds)), strict=True)]


def half_a_million_files(folder):
    """Four frame types of 125,000 files. Only those that the job reads have contents."""
    top = folder / "year"
    starts = range(START, START + 125_000 * 256, 256)
    wanted = [starts[0], starts[40_000], starts[90_000]]
    if not top.exists():
        unfinished = folder / "partial-year"
        for kind in "ABCD":
            for start in starts:
                path = unfinished / kind / str(start // 100_000) / f"X-{kind}-{start}-256.gwf"
                path.parent.mkdir(parents=True, exist_ok=True)
                if start in wanted:
                    archive_jobs.write_frame(256, 100, 256, "f8", path, start)
                else:
                    path.touch()
        unfinished.rename(top)
    return top, wanted


def short_slice(folder, scratch, rounds):
    top, (_, earlier, later) = half_a_million_files(folder)

    mirror = partial(archives.behind_round_trip, top, ROUND_TRIP, scratch / "mirror")

    def path_of(start):
        return scratch / f"mirror/@all/X-C/channels/X1:STRAIN/{start + 100}..+4/data.bin"

    def cat(start, index):
        with mirror() as storage:
            seconds, values = timed(gwfs, "cat", path_of(start), f"--index={index}")
        source = top / "C" / str(start // 100_000) / f"X-C-{start}-256.gwf"
        require_same("4 s", np.frombuffer(values), archive_jobs.strain_by_lalframe(source)[100 * 256 : 104 * 256])
        return seconds, storage.round_trips

    without, calls_without = median_of(3, lambda: cat(later, ""))

    def second_process():
        with tempfile.TemporaryDirectory(dir=scratch) as index:
            cat(earlier, index)
            return cat(later, index)

    def limit():
        cat(earlier, scratch / "index")
        return limits.same_calls(path_of(later), scratch / "mirror", f"--index={scratch / 'index'}", storage=mirror)

    seconds, calls = median_of(min(rounds, 5), second_process)
    ratio = ratio_text(without / seconds)
    floor, passes = limits.verdict(seconds, without, 20, limit)
    title = "`gwfs cat` of 4 s among 500,000 files, behind 5 ms"
    cells = [f"{ms(seconds)}, {calls:.0f} calls", f"{ms(without)}, {calls_without:,.0f} calls"]
    row(title, *cells, f"{ratio}; its floor is {floor}")
    return [f"{title}: {ratio}, {calls} calls"] * (not passes or calls > 30)


def write_trends(path, start):
    def channels(_):
        random = np.random.default_rng(start)
        for number in range(TREND_CHANNELS):
            yield writing.slow_name(number) + ".mean", random.standard_normal(60), 1 / 60, "adc"

    writing.write_frames(path, [start], 3600, channels)


def trend_archive(folder, files):
    return archive_jobs.archive(folder, f"trends{files}", "X-X1_M", ".gwf", files, 3600, write_trends)


def trend_by_lalframe(path):
    file = archive_jobs.lalframe.FrFileOpenURL(str(path))
    return archive_jobs.lalframe.FrFileReadREAL8TimeSeries(file, TREND, 0).data.data


def year_of_trends(folder, scratch, rounds):
    top, mirror, index = trend_archive(folder, HOURS), scratch / "mirror", scratch / "index"
    with archives.behind_round_trip(top, 0.001, mirror) as storage:
        gwfs("index", storage.path, "--index", index)
    with archives.behind_round_trip(top, ROUND_TRIP, mirror) as theirs:
        loop = partial(map, trend_by_lalframe)
        their_seconds, want = timed(lambda: np.concatenate(list(loop(archives.files_in(theirs.path)))))

    def through_mount(read, check, index):
        options = f"cache-size={CACHE_MIB}M,index={index}"
        with archives.behind_round_trip(top, ROUND_TRIP, mirror) as storage, mounted(storage.path, options) as point:
            seconds, found = timed(read, point / "@all/X-X1_M/channels" / TREND)
            opened = status(point)["counters"]["files_opened"]
        require_same("a year of trends", found, check)
        return seconds, storage.round_trips / HOURS, opened

    def cell(seconds, calls, opened):
        return f"{ms(seconds)}, {calls:.1f} calls a file, {opened:,.0f} opened"

    spans = partial(
        through_mount, lambda channel: np.loadtxt(channel / "spans.txt"), [FIRST_HOUR, FIRST_HOUR + 3600 * HOURS]
    )
    indexed, plain = (median_of(min(rounds, 3), partial(spans, own)) for own in (index, ""))
    title = "A channel's true segments over 8,760 files, behind 5 ms"
    row(title, cell(*indexed), cell(*plain), ratio_text(plain[0] / indexed[0]))
    missed = [f"{title}: {indexed[2]} files opened"] * (indexed[2] > 0)

    year = partial(through_mount, lambda channel: np.load(channel / f"{FIRST_HOUR}..+365d/data.npy"), want)
    indexed, plain = (median_of(min(rounds, 3), partial(year, own)) for own in (index, ""))
    ratio = their_seconds / indexed[0]
    title = "A year of one minute trend, behind 5 ms"
    peer = f"lalframe {ms(their_seconds)}, {theirs.round_trips / HOURS:.1f} calls a file"
    row(title, cell(*indexed), f"{cell(*plain)}; {peer}", f"{ratio_text(ratio)} of lalframe")
    return missed + [f"{title}: {ratio_text(ratio)}"] * (ratio < 30)


def elsewhere_by_url(folder, scratch, _rounds):
    values = 1e-21 * np.random.default_rng(8).standard_normal(4096 * 4096)

    def write(path):
        writing.write_frames(path, [START], 4096, lambda _: [("X1:STRAIN", values, 4096, "proc")])
        os.utime(path, (0, 1e9))

    path = jobs.made(folder, "open.gwf", write)
    with nginx_of(path.parent) as (url, log):

        def cat(offset, index):
            slice_ = f"{url}/{path.name}/channels/X1:STRAIN/+{offset}..+10/data.bin"
            seconds, found = timed(gwfs, "cat", slice_, f"--index={index}", "--index-size=0")
            require_same("10 s by URL", np.frombuffer(found), values[4096 * offset :][:40960])
            requests = log.take()
            return seconds, sum(request.sent for request in requests) / path.stat().st_size, len(requests)

        plain = cat(100, "")
        cat(100, scratch / "index")
        worst = max((cat(offset, scratch / "index") for offset in range(200, 4086, 111)), key=lambda one: one[1])
    title = "Ten seconds elsewhere in a 129 MB gzip vector by URL, no pages kept; the worst of 36 places"
    cells = [f"{ms(seconds)}, {share:.2%} of its bytes, {count} requests" for seconds, share, count in (worst, plain)]
    row(title, *cells, ratio_text(plain[0] / worst[0]))
    return [f"{title}: {worst[1]:.1%}"] * (worst[1] > 0.03)


def whole_long_vector(folder, scratch, rounds):
    path = jobs.first_second(folder, 1).source
    gwfs("index", path, "--index", scratch / "index")
    peer = jobs.by_gwframe(path, "X1:STRAIN", 4096)
    want = archives.digest_of(peer())

    def through_mount(index):
        with mounted(path.parent, f"cache-size={CACHE_MIB}M,index={index}") as point:
            warm_pages(path.stat().st_size)
            seconds, values = timed(np.load, point / path.name / "channels/X1:STRAIN/data.npy")
        require_same("a long vector", archives.digest_of(values), want)
        return seconds

    indexed, plain, theirs = median_of(
        min(rounds, 5), lambda: (through_mount(scratch / "index"), through_mount(""), timed(peer)[0])
    )
    title = "All of a 512 MB gzip vector"
    row(title, ms(indexed), f"{ms(plain)}; gwframe {ms(theirs)}", f"{ratio_text(theirs / indexed)} of gwframe")
    return [f"{title}: {ratio_text(theirs / indexed)}"] * (theirs / indexed < 2.5)


def building(folder, scratch, _rounds):
    """It prints a table of its own."""
    print()
    row(f"Files of {TREND_CHANNELS} channels", "`gwfs index`", "Again", "Bytes a file", "Peak memory")
    row(*["---"] * 5)
    missed = []
    for files in (HOURS // 10, HOURS):
        top, index = trend_archive(folder, files), scratch / str(files)
        archives.files_in(top)
        command = ["/usr/bin/time", "--format=%M", "gwfs", "index", top, "--index", index]
        run = partial(subprocess.run, command, check=True, capture_output=True, timeout=600)
        (first, ran), (again, _) = timed(run), timed(run)
        size = sum(file.stat().st_size for file in index.iterdir()) / files
        peak = int(ran.stderr) / 1024
        row(f"{files:,}", ms(first), ms(again), f"{size:.0f}", f"{peak:.0f} MiB")
        missed += [f"an index of {files} files: {size:.0f} bytes a file"] * (size > 500 or peak >= CACHE_MIB + 128)
    return missed


def compare(chosen, folder, rounds):
    """Gives the targets that were missed."""
    row("Job", "With the index", "Without", "Ratio")
    row(*["---"] * 4)
    missed = []
    for job in chosen:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "mirror").mkdir()
            missed += job(folder / "1", Path(scratch), rounds)
    return missed


JOBS = [short_slice, year_of_trends, elsewhere_by_url, whole_long_vector, building]
