"""Timing, and the rows of the benchmark's tables."""

import gc
import mmap
import subprocess
import time

# Mounts have this cache, and the daemon may take 128 MiB more.
CACHE_MIB = 512
# Cores that share a cache see each other's writes in about 50 ns, and cores on different dies in about 200.
NEAR_NANOSECONDS = 100
LONGEST_WAIT_SECONDS = 120


def timed(work, *arguments):
    gc.collect()
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


class NearCores:
    """A busy host may move the cores of a virtual machine apart, which slows gwfs's threads and no peer's loop."""

    is_given_up = False

    @classmethod
    def wait(cls):
        """Waits until the cores share a cache. If they never do, it says so and does not wait again."""
        deadline = time.monotonic() + LONGEST_WAIT_SECONDS
        while not cls.is_given_up and float(subprocess.check_output("core_distance", timeout=30)) > NEAR_NANOSECONDS:
            time.sleep(0.5)
            if time.monotonic() > deadline:
                cls.is_given_up = True
                print("The cores share no cache, so ratios may be too low. Choose cores that do, with taskset.")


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
