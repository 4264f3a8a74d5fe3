"""Timing, and the rows of the benchmark's tables."""

import gc
import time

# Mounts have this cache, and the daemon may take 128 MiB more.
CACHE_MIB = 512


def timed(work, *arguments):
    gc.collect()
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def ms(seconds):
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f} ms"


def ratio_text(ratio):
    return f"{ratio:.{2 if ratio < 2 else 1}f}x"


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)
