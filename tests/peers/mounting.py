"""Mounts for the peer tests and the benchmark."""

import json
import os
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def load(path):
    return json.loads(path.read_text())


def status(point):
    return load(point / ".gwfs/status.json")


def peak_memory(point):
    """The most that the daemon has had resident, in MiB."""
    lines = Path(f"/proc/{status(point)['pid']}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


@contextmanager
def mounted(source, options="", seconds=300) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        point = Path(scratch, "mnt")
        subprocess.run(["gwfs", "mount", source, point, "-o", options], check=True, timeout=30)
        # Killing the daemon fails every call that waits on it.
        watchdog = threading.Timer(seconds, os.kill, (status(point)["pid"], signal.SIGKILL))
        watchdog.start()
        try:
            yield point
        finally:
            watchdog.cancel()
            subprocess.run(["gwfs", "unmount", "--lazy", point], check=True, timeout=30)
