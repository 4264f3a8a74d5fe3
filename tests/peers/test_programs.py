"""The field's own programs on a mount: frameCPP, FrameL, lalframe, lalpulsar, pycbc and rsync."""

import shutil
import subprocess
from pathlib import Path

import gwframe
import h5py
import numpy as np
import pytest
import writing
from mounting import load
from pycbc.frame import read_frame
from serving import free_port, nginx

TOP = Path(__file__).parents[2]
START, RATE = 1_400_000_000, 1024
STRAIN = "@all/H-R/channels/H1:STRAIN"
# frameCPP's codes for no compression, gzip, differences with gzip, and in version 9 zero suppression.
COMPRESSIONS = {6: [256, 257, 259], 8: [256, 257, 259], 9: [0x8000, 0x8002, 0x8004, 0x8001]}


def run(*command, folder=None):
    ran = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, timeout=120, check=False)
    assert ran.returncode == 0, f"{command}: {ran.stdout[-2000:]}{ran.stderr[-2000:]}"
    return ran.stdout


def counts(start, seconds):
    """What write_frames.cc gives H1:ADC. H1:STRAIN has 1e-24 times as much."""
    remainders = np.arange(start * RATE, (start + seconds) * RATE) % 10007
    return remainders * remainders % 10007 - 5000


def write_archive(folder, version, *more, compression=None, starts=range(START, START + 64, 8)):
    folder.mkdir(parents=True)
    for start in starts:
        # frameCPP loses a mask when it compresses the vector.
        code = compression or COMPRESSIONS[version][0 if "masks" in more else 1]
        run("write_frames", folder / f"H-R-{start}-8.gwf", version, code, start, 8, *more)
    return folder


def verify(path):
    """The three programs take a colon or a star for more than a character."""
    path = str(path).replace(":", "%3A").replace("*", "%2A").replace(" ", "%20")
    assert "No read error. File Checksum OK" in run("FrCheck", "-i", path), path
    run("framecpp_verify", path)
    run("lalfr-cksum", path)


@pytest.mark.parametrize(
    ("version", "code"), [(version, code) for version, all in COMPRESSIONS.items() for code in all]
)
def test_what_framecpp_writes_is_read_by_its_toc(tmp_path, mount, version, code):
    point = mount(write_archive(tmp_path / "archive", version, compression=code, starts=[START, START + 8]))
    header = load(point / f"H-R-{START}-8.gwf/header.json")
    assert (header["version"], header["indexed_by"]) == (version, "toc")
    expected = counts(START + 6, 4)
    assert np.array_equal(np.load(point / f"@channels/H1:ADC/{START + 6}..+4/data.npy"), expected)
    assert np.array_equal(np.load(point / f"@channels/H1:STRAIN/{START + 6}..+4/data.npy"), 1e-24 * expected)


def test_three_programs_pass_the_native_file_of_every_channel_of_the_fixtures(mount):
    # One file of each set of channels will do. The others differ only in how they were compressed.
    patterns = {
        "tests/fixtures/frame": ["*/channels/*/*.gwf", "*/static/*/*.gwf", "*/channels/*/calibrated/*.gwf"],
        "tests/faults": ["frame/*/channels/*/*.gwf", "v9/*_[ms][at]*/channels/*/*.gwf"],
    }
    for source, own in patterns.items():
        point = mount(TOP / source)
        paths = [path for pattern in own for path in point.glob(pattern)]
        assert len(paths) > 25
        for path in paths:
            verify(path)


@pytest.mark.parametrize(
    "series",
    [
        "+20..+14.padded",
        "+20..+14.padded/finite",
        "+0.3..+1.1",
        "whiten/+4..+4",
        "bandpass=35..350",
        "trend=1/rms",
        "during=X1:LOCKED=1",
        "with=X1:*/+6..+4",
        "with=X1:*/frames=16",
        "resample=512/frames=8",
    ],
)
def test_three_programs_pass_the_native_files_of_slices_steps_and_groups(mount, series):
    paths = list((mount(TOP / "examples/archive") / "@channels/X1:STRAIN" / series).glob("*.gwf"))
    assert paths
    for path in paths:
        verify(path)


def test_framel_and_h5py_show_where_a_file_came_from(mount):
    series = "@all/X-X1_DEMO/channels/X1:STRAIN/whiten/1400000013..+4"
    point = mount(TOP / "examples/archive")
    history = f"{run('gwfs', '--version').strip()}: {series}"
    (path,) = (point / series.replace(":", "%3A")).glob("*.gwf")
    assert history in run("FrDump", "-i", path, "-d", 4)
    with h5py.File(point / series / "data.h5") as file:
        assert file.attrs["history"] == history


def make_sfts(cache, folder):
    folder.mkdir()
    run(
        *["lalpulsar_MakeSFTs", "--frame-cache", cache, "--channel-name", "H1:STRAIN", "--sft-write-path", folder],
        *["--gps-start-time", START + 4, "--gps-end-time", START + 52, "--sft-duration", 16],
        *["--high-pass-freq", 10, "--start-freq", 50, "--band", 100, "--window-type", "hann"],
        *["--observing-run", 4, "--observing-kind", "RUN", "--observing-revision", 1],
    )
    paths = sorted(folder.glob("*.sft"))
    assert len(paths) == 3
    return {path.name: writing.load_sfts(path)[0].tobytes() for path in paths}


def test_make_sfts_gives_from_a_server_what_it_gives_from_the_originals(tmp_path, mount, monkeypatch):
    for name in ("http_proxy", "all_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    old, _ = (write_archive(tmp_path / f"served/v{version}", version) for version in (8, 9))
    lines = [f"H R {path.name.split('-')[2]} 8 file://localhost{path}\n" for path in sorted(old.iterdir())]
    (tmp_path / "originals.lcf").write_text("".join(lines))
    expected = make_sfts(tmp_path / "originals.lcf", tmp_path / "expected")

    port = free_port()
    with nginx({port: f"root {tmp_path / 'served'};"}):
        point = mount(f"http://127.0.0.1:{port}/")
        assert make_sfts(point / "v8/@all/H-R/files.lcf", tmp_path / "files") == expected
        assert make_sfts(point / "v9" / STRAIN / "frames=32/frames.lcf", tmp_path / "frames") == expected
        run("rsync", "-r", f"{point}/@files/", tmp_path / "copy")
        run("diff", "-r", tmp_path / "copy", tmp_path / "served")


def copied_by_framel(listed, folder):
    folder.mkdir()
    run("FrCopy", "-i", listed, "-o", folder / "copy.gwf", "-t", "H1:*", "-f", START + 16, "-l", 32)
    return {
        name: gwframe.read(folder / "copy.gwf", name, start=START + 16, end=START + 48)
        for name in ("H1:STRAIN", "H1:ADC")
    }


def test_frcopy_takes_version_9_through_frames_ffl(tmp_path, mount):
    old, new = (write_archive(tmp_path / f"v{version}", version) for version in (8, 9))
    lines = [f"{path} {path.name.split('-')[2]} 8 0 0\n" for path in sorted(old.iterdir())]
    (tmp_path / "originals.ffl").write_text("".join(lines))
    expected = copied_by_framel(tmp_path / "originals.ffl", tmp_path / "expected")
    assert np.array_equal(expected["H1:ADC"].array, counts(START + 16, 32))

    for number, listed in enumerate(
        [mount(new) / "@channels/H1%3ASTRAIN/with=H1%3AADC/frames=16/frames.ffl", mount(old) / "@all/H-R/files.ffl"]
    ):
        for name, copy in copied_by_framel(listed, tmp_path / str(number)).items():
            assert copy.start == expected[name].start and np.array_equal(copy.array, expected[name].array)


@pytest.mark.parametrize("masks", [[], ["masks"]])
def test_pycbc_reads_through_frames_lcf(tmp_path, mount, masks):
    point = mount(write_archive(tmp_path / "v9", 9, *masks))
    for folder, channel, scale in [
        (f"{STRAIN}/with=H1:ADC", "H1:STRAIN", 1e-24),
        # pycbc has no type for 16-bit integers.
        ("@channels/H1:ADC/+0../calibrated", "H1:ADC", 1),
    ]:
        series = read_frame(
            str(point / folder / "frames=10/frames.lcf"), channel, START + 5, START + 50, check_integrity=True
        )
        assert series.start_time == START + 5 and np.array_equal(series.numpy(), scale * counts(START + 5, 45))


def test_pycbc_reads_a_filtered_channel_and_an_archive_with_copies(tmp_path, mount):
    archive = write_archive(tmp_path / "archive/first", 8)
    shutil.copytree(archive, tmp_path / "archive/second copy")
    archive.rename(tmp_path / "archive/the first")
    point = mount(tmp_path / "archive")
    series = read_frame(str(point / "@all/H-R/files.lcf"), "H1:STRAIN", START + 5, START + 50)
    assert np.array_equal(series.numpy(), 1e-24 * counts(START + 5, 45))

    filtered = point / STRAIN.replace(":", "%3A") / "bandpass=30..200"
    series = read_frame(str(filtered / "frames=16/frames.lcf"), "H1:STRAIN", START + 5, START + 50)
    np.testing.assert_allclose(series.numpy(), np.load(filtered / f"{START + 5}..+45/data.npy"), rtol=0, atol=1e-32)


def test_a_mask_of_processed_data_reaches_version_8_as_an_aux_vector(tmp_path, mount):
    point = mount(write_archive(tmp_path / "v9", 9, "masks", starts=[START]))
    series = point / STRAIN / f"{START}..+1"
    flagged = load(series / "info.json")["validity"]["flagged"][0]
    assert (flagged["gps_start"], flagged["gps_end"]) == (f"{START}.375000000", f"{START}.500000000")
    (path,) = series.glob("*.gwf")
    verify(path)
    shutil.copy(path, tmp_path / "copy.gwf")
    blocks = mount(tmp_path / "copy.gwf") / "blocks"
    (aux,) = blocks.glob("*/channels/H1:STRAIN/aux/dataValid")
    assert (aux / "data.txt").read_text().split() == [f"{START}.375000000", "1"]
