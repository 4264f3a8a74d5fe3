"""What a job would take if gwfs itself took no time. A row below its floor passes if it comes near such a limit."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from shutil import which

import numpy as np
from timing import ms, ratio_text, timed, warm_pages

MOST_TIMES_THE_LIMIT = 1.5
ROUNDS = 7
# The calls that replay.c knows, by the names that strace gives them. `statx` of a descriptor is `f`.
KINDS = {"faccessat2": "a", "statx": "s", "openat2": "o", "pread64": "r", "getdents64": "l", "close": "c"}


@dataclass
class Limit:
    name: str
    seconds: float


def verdict(our_seconds, their_seconds, floor, measure_limit=None):
    """The text of a row's floor, and whether the row passes."""
    if floor is None:
        return "", True
    if their_seconds / our_seconds >= floor:
        return f"{floor}x", True
    if measure_limit is None:
        return f"{floor}x: MISSED", False
    limit = measure_limit()
    times = our_seconds / limit.seconds
    text = f"{floor}x, or near the limit: {limit.name} {ms(limit.seconds)}, and gwfs {ratio_text(times)} that"
    return (text, True) if times <= MOST_TIMES_THE_LIMIT else (f"{text}: MISSED", False)


@contextmanager
def memory_daemon(file):
    program = Path(which("gwfs")).parent / "examples/memory-daemon"
    with (
        tempfile.TemporaryDirectory() as point,
        subprocess.Popen([program, point, file], stdout=subprocess.PIPE, text=True) as daemon,
    ):
        if daemon.stdout.readline() != "mounted\n":
            sys.exit("the memory daemon did not mount")
        try:
            Path(f"/sys/class/bdi/0:{os.minor(os.stat(point).st_dev)}/read_ahead_kb").write_text("1024")
            yield Path(point)
        finally:
            subprocess.run(["fusermount3", "-uz", point], check=True, timeout=30)


def from_memory(contents, read, before=lambda _: None):
    """`read` takes the mount point of a daemon that has `contents` as its file `data`, and their lines in `names`."""
    times = []
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(contents)
        for _ in range(ROUNDS):
            with memory_daemon(file.name) as point:
                before(point)
                warm_pages(len(contents))
                times.append(timed(read, point)[0])
    return Limit("a daemon that serves from memory", statistics.median(times))


def npy_from_memory(path):
    """The limit of a job that does little but move the bytes of this .npy file."""
    contents = subprocess.check_output(["gwfs", "cat", path], timeout=600)
    return from_memory(contents, lambda point: np.load(point / "data"))


def same_calls(path, source, *flags, storage=nullcontext):
    """Records the calls that `gwfs cat PATH` makes below `source`, and times a C loop of them. Each round is within a
    `storage()` of its own."""
    with storage(), tempfile.TemporaryDirectory() as logs:
        strace = [
            "strace",
            "-ff",
            "-y",
            "-z",
            "-s0",
            "--timestamps=unix,ns",
            "-e",
            ",".join(KINDS),
            "-o",
            f"{logs}/log",
        ]
        subprocess.run([*strace, "gwfs", "cat", path, *flags], check=True, stdout=subprocess.DEVNULL, timeout=600)
        lines = sorted(line for log in Path(logs).iterdir() for line in log.read_text().splitlines())
    plan = "".join(step_of(line, str(source)) for line in lines)
    times = []
    for _ in range(ROUNDS):
        with storage():
            # This also empties the processor's caches, as it does before a round of gwfs.
            warm_pages(0)
            times.append(float(subprocess.check_output("replay", input=plan, text=True, timeout=600)))
    return Limit(f"a C loop of its {len(plan.splitlines()):,} system calls", statistics.median(times))


def same_calls_through_fuse(path, source):
    """The limit of loading an .npy file from a mount: the calls to the source, and then the passage of the result."""
    calls = same_calls(path, source)
    passage = npy_from_memory(path)
    return Limit(f"{calls.name} and {passage.name}", calls.seconds + passage.seconds)


def step_of(line, source):
    """A line of strace as a line of replay.c's plan. It is empty unless the call concerns `source`."""
    call = re.match(r"\S+ (\w+)\((.*)\) += (\d+)", line)
    if not call:
        return ""
    name, arguments, result = call.groups()
    kind, numbers = KINDS[name], [0, 0]
    if by_descriptor := re.match(r"(\d+)<(.*?)>", arguments):
        slot, path = by_descriptor.groups()
        kind = "f" if kind == "s" else kind
    else:
        slot, path = result, re.search(r'"(.*?)"', arguments)[1]
    if kind == "r":
        numbers = arguments.split(", ")[:-3:-1]
    elif kind == "l":
        numbers = [0, arguments.split(", ")[-1]]
    return f"{kind} {slot} {numbers[0]} {numbers[1]} {path}\n" if path.startswith(source) else ""
