"""The benchmark's own C programs, which tests/bench/run compiles."""

import subprocess


def run(name, *arguments):
    """What the program writes."""
    return subprocess.run([name, *map(str, arguments)], check=True, stdout=subprocess.PIPE, timeout=600).stdout
