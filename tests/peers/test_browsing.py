"""A newcomer's tasks on real files, each in three commands at most, with only ls, cat, grep and cp."""

import csv
import io
import subprocess
from pathlib import Path

import numpy as np
import pytest
from gwpy.timeseries import TimeSeries

CORPUS = Path(__file__).resolve().parents[3] / "shared/corpus"
FRAME = "frame/public/H-H1_LOSC_4_V2-1126259446-32.gwf"

pytestmark = pytest.mark.skipif(not CORPUS.exists(), reason="there is no corpus in ../shared")


@pytest.fixture
def run(mount):
    point = mount(CORPUS)

    def command(line, check=True):
        assert line.split()[0] in ("ls", "cat", "grep", "cp")
        return subprocess.run(line, shell=True, cwd=point, check=check, capture_output=True, timeout=60).stdout.decode()

    return command


def test_what_is_here_and_where(run):
    assert "H-H1_LOSC_4_V2\tframe\t1\t1029288\t1126259446\t1126259478\t32\t" in run("cat @info/datasets.tsv")
    assert run("grep -l H1:LOSC-STRAIN frame/public/*/channels.txt") == f"{FRAME}/channels.txt\n"
    assert run("grep J1810+1744 @info/datasets.tsv").startswith("sample_puppi\t")


def test_four_seconds_as_text_and_copies_for_home(run, tmp_path):
    want = TimeSeries.read(CORPUS / FRAME, "H1:LOSC-STRAIN").value
    channel = f"{FRAME}/channels/H1:LOSC-STRAIN"
    example = run(f"cat {channel}/help.txt").split("Try:")[1].split()[0]
    assert np.array_equal(np.loadtxt(io.StringIO(run(f"cat {channel}/{example}")))[:, 1], want[: 4 * 4096])
    run(f"cp {channel}/data.npy @files/{FRAME} {tmp_path}")
    assert np.array_equal(np.load(tmp_path / "data.npy"), want)
    assert (tmp_path / Path(FRAME).name).read_bytes() == (CORPUS / FRAME).read_bytes()


def test_a_block_a_transfer_function_and_a_table(run):
    block = run("ls -d sft/public/SFT.00000/blocks/*").split()[0]
    assert np.loadtxt(io.StringIO(run(f"cat {block}/data.txt"))).shape[0] == 721
    transfer = run("ls -d ligolw/public/*OLGTF*/channels/*IN1/transfer*IN2").strip()
    hertz = np.loadtxt(io.StringIO(run(f"cat {transfer}/data.txt")))[:, 0]
    assert (hertz.min(), hertz.max()) == pytest.approx((5, 1100), rel=0.2)
    assert "sngl_inspiral" in run("ls ligolw/public/coinc.xml/tables")
    rows = list(csv.DictReader(io.StringIO(run("cat ligolw/public/coinc.xml/tables/sngl_inspiral/spreadsheet.csv"))))
    assert rows and all(float(row["snr"]) > 0 for row in rows)


def test_why_something_failed(run):
    assert run("cat sft/public/SFT-bad6/blocks/000000/data.txt", check=False) == ""
    assert "SFT-bad6: block 0 at byte 0: checksum mismatch" in run("cat @info/errors.txt")
    assert run("ls frame/public/@channels/H1:DCS-CALIB_STRAIN_C02", check=False) == ""
    assert "8 files are in no data set and were not searched: see @info/files.tsv" in run("cat @info/errors.txt")
