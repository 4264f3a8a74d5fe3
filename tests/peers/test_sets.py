"""Joined frame files beside what gwpy reads from each file. Its lalframe backend is built on FrameL."""

import json
import subprocess
import sys
from pathlib import Path

import gwframe
import numpy as np
import pytest
from gwpy.timeseries import TimeSeries

SETS = Path(__file__).parents[1] / "faults/frame-sets"
T = 1400000400


def only_channel(point, dataset):
    (channel,) = (point / "@all" / dataset / "channels").iterdir()
    return channel


@pytest.mark.parametrize(
    ("folder", "dataset", "start", "end"),
    [
        ("half-second", "X-HALF", T + 0.5, T + 8.5),
        ("misnamed", "X-LONGER", T, T + 12),
        ("slope", "X-A", T, T + 2),
        ("dashes", "X1-CAL-STRAIN_C01", T, T + 2),
    ],
)
def test_a_join_equals_what_gwpy_reads(mount, folder, dataset, start, end):
    channel = only_channel(mount(SETS / folder), dataset)
    files = sorted((SETS / folder).glob(f"{dataset}-*"))
    parts = [TimeSeries.read(str(file), channel.name, backend="lalframe") for file in files]
    assert (parts[0].span[0], parts[-1].span[1]) == (start, end)
    want = np.concatenate([part.value for part in parts])
    assert np.array_equal(np.load(channel / f"{start}..{end}" / "data.npy"), want)


def test_a_channel_with_holes_is_padded_as_gwpy_pads_it(mount):
    files = sorted((SETS / "holes").iterdir())
    present = [(files[0], T, T + 4), (files[1], T + 6, T + 8), (files[3], T + 12, T + 16)]
    parts = [TimeSeries.read(str(file), "X1:STRAIN", start=start, end=end) for file, start, end in present]
    want = parts[0]
    for part in parts[1:]:
        want = want.append(part, gap="pad", pad=np.nan, inplace=False)
    got = np.load(mount(SETS / "holes") / "@all/X-hoft/channels/X1:STRAIN/...padded/data.npy")
    assert np.array_equal(got, want.value, equal_nan=True)


def test_gwframe_refuses_the_native_file_as_it_does_the_flagged_source(mount):
    channel = min((mount(SETS / "flagged") / "@all/X-R/channels").iterdir())
    (flagged,) = (channel / f"{T + 1}..+1").glob("*.gwf")
    for path in SETS / f"flagged/X-R-{T + 1}-1.gwf", flagged:
        with pytest.raises(Exception, match=r"(?i)valid"):
            gwframe.read(path, channel.name)
    (clean,) = (channel / f"{T + 2}..+1").glob("*.gwf")
    assert np.array_equal(gwframe.read(clean, channel.name).array, np.load(clean.with_name("data.npy")))
    assert json.loads(flagged.with_name("info.json").read_text())["validity"]["flagged"][0]["dataValid"] == 0xBAD


def test_which_readers_hide_an_error(mount):
    series = mount(SETS / "holes", "survey=never") / "@all/X-hoft/channels/X1:STRAIN" / f"{T}..+16"
    with pytest.raises((OSError, ValueError)):
        np.load(series / "data.npy")
    with pytest.raises(OSError):
        (series / "data.bin").read_bytes()
    mapped = f"import numpy; numpy.memmap({str(series / 'data.bin')!r}, mode='r').sum()"
    assert subprocess.run([sys.executable, "-c", mapped], timeout=60, check=False).returncode == -7
