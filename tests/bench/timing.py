"""Timing, and the rows of the benchmark's tables."""

import gc
import mmap
import time

# Mounts have this cache, and the daemon may take 128 MiB more.
CACHE_MIB = 512


def timed(work, *arguments):
    gc.collect()
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def warm_pages(result_bytes):
    """Touches and frees the memory that a round with such a result is about to take, the caches included.

    A virtual machine gets a page that it has not used lately from its host, which is far slower.
    """
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    # Caches take small pages and numpy takes huge ones, and the kernel keeps the two kinds in different places.
    with (
        mmap.mmap(-1, 4 * result_bytes + (64 << 20), flags | mmap.MAP_POPULATE),
        mmap.mmap(-1, 2 * result_bytes + (64 << 20), flags) as huge,
    ):
        huge.madvise(mmap.MADV_HUGEPAGE)
        huge[:: mmap.PAGESIZE] = bytes(-(-len(huge) // mmap.PAGESIZE))


def ms(seconds):
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f} ms"


def ratio_text(ratio):
    return f"{ratio:.{2 if ratio < 2 else 1}f}x"


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)
