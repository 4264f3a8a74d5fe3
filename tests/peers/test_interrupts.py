"""Ctrl-C in Python, which handles SIGINT itself."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from mounting import mounted, status

EXAMPLE = Path(__file__).parents[2] / "examples/archive"
FAST = "@all/X-X1_DEMO/channels/X1:STRAIN/+0..+24/resample=33554432"
ENDLESS = f"{FAST}/resample=137438953472/trend=1e8/data.bin"


def waiting_python(point, code, path):
    reader = subprocess.Popen([sys.executable, "-c", code, point / path], stdout=subprocess.PIPE, text=True)
    deadline = time.monotonic() + 30
    while not status(point)["jobs"]:
        assert time.monotonic() < deadline and reader.poll() is None
        time.sleep(0.05)
    return reader


@pytest.mark.parametrize(
    ("call", "path"), [("open(path, 'rb').read()", ENDLESS), ("os.stat(path)", f"{FAST}/resample=2147483648/finite")]
)
def test_ctrl_c_raises_keyboard_interrupt_within_a_second(call, path):
    code = f"import os, sys\npath = sys.argv[1]\ntry: {call}\nexcept KeyboardInterrupt: print('stopped')"
    with mounted(EXAMPLE) as point, waiting_python(point, code, path) as reader:
        reader.send_signal(signal.SIGINT)
        try:
            assert reader.communicate(timeout=1)[0] == "stopped\n"
        finally:
            reader.kill()


@pytest.mark.parametrize("read", ["file.read()", "mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)[:]"])
def test_a_program_that_survives_ctrl_c_goes_on_waiting(read):
    code = f"import mmap, signal, sys\nsignal.signal(signal.SIGINT, print)\nfile = open(sys.argv[1], 'rb')\n{read}"
    with mounted(EXAMPLE) as point, waiting_python(point, code, ENDLESS) as reader:
        reader.send_signal(signal.SIGINT)
        try:
            with pytest.raises(subprocess.TimeoutExpired):
                reader.wait(timeout=1.5)
            assert status(point)["jobs"]
        finally:
            reader.kill()
