"""Each file that is made for another tool, opened with that tool through a mount."""

import mmap
import subprocess
from pathlib import Path

import blimpy
import h5py
import lalpulsar
import numpy as np
import pyfstat
import pytest
import sigmf
import writing
from gwpy.frequencyseries import FrequencySeries
from gwpy.segments import SegmentList
from gwpy.spectrogram import Spectrogram
from gwpy.timeseries import TimeSeries
from igwn_segments.utils import fromsegwizard
from mounting import load, status
from writing import START

TOP = Path(__file__).parents[2]
STRAIN = "@all/X-X1_DEMO/channels/X1:STRAIN"


@pytest.fixture
def example(mount):
    return mount(TOP / "examples/archive")


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"])
def test_hdf5_equals_what_gwpy_writes(tmp_path, mount, dtype):
    values = (np.arange(100) - 30 + (1j if "c" in dtype else 0)).astype(dtype)
    writing.write_frames(tmp_path / "a.gwf", [START], 25, lambda _: [("X1:A", values, 4, "proc")])
    ours = mount(tmp_path) / "a.gwf/channels/X1:A/data.h5"
    TimeSeries(values, t0=START, sample_rate=4, unit="ct", name="X1:A", channel="X1:A").write(tmp_path / "theirs.h5")
    with h5py.File(ours) as got, h5py.File(tmp_path / "theirs.h5") as want:
        assert list(got) == ["X1:A"] and dict(got["X1:A"].attrs) == dict(want["X1:A"].attrs)
        assert got["X1:A"].dtype == dtype and got["X1:A"].chunks is None
    read = TimeSeries.read(ours)
    assert np.array_equal(read.value, values) and read.t0.value == START and read.sample_rate.value == 4
    assert 'DATASET "X1:A"' in output("h5dump", ours)


def test_gwpy_reads_spectra_with_their_frequencies(example):
    sweep = example / "xml/swept_sine.xml/channels/X1:PENDULUM_OUT/transfer_vs_X1:PENDULUM_EXC"
    sfts = example / "@all/X1_1800SFT_demo/channels/X1/+0..+2h"
    for series in [
        sweep,
        next(example.glob("xml/psd.xml.gz/channels/*/psd")),
        next(example.glob("sft/*/blocks/000003")),
    ]:
        read = FrequencySeries.read(series / "data.h5")
        assert np.array_equal(read.value, np.load(series / "data.npy"))
        assert np.allclose(read.frequencies.value, np.loadtxt(series / "data.txt")[:, 0], rtol=1e-12)
    read = Spectrogram.read(sfts / "data.h5")
    assert list(read.times.value) == [1400000000 + 1800 * n for n in range(4)] and read.f0.value == 100


def test_h5py_opens_every_series_of_the_fixtures(mount):
    series = [path.parent for path in mount(TOP / "tests/fixtures").glob("*/*/channels/**/data.h5")]
    assert len(series) > 200
    for folder in series:
        with h5py.File(folder / "data.h5") as file:
            (values,) = file.values()
            assert values[()].tobytes() == (folder / "data.bin").read_bytes(), folder
            assert list(values.shape) == load(folder / "info.json")["shape"]


def test_three_libraries_read_spans(example):
    path, want = example / STRAIN / "spans.txt", [(1400000000, 1400000024), (1400000032, 1400000040)]
    assert SegmentList.read(path, format="segwizard") == want
    with path.open() as file:
        assert fromsegwizard(file) == want
    by_lal = lalpulsar.ReadSegmentsFromFile(str(path))
    assert by_lal.length == 2


def test_lalpulsar_reads_timestamps_and_the_sources_comments(tmp_path, mount):
    for number, comment in enumerate(["first", "a much longer second comment"]):
        writing.write_sfts(
            tmp_path / f"H-1_H1_1800SFT_X-{START + 4000 * number}-1800.sft",
            [START + 4000 * number],
            180_000,
            50,
            comment=comment,
        )
    dataset = mount(tmp_path) / "@all/H1_1800SFT_X"
    band = dataset / "channels/H1/100.01..100.02Hz"
    for folder in (dataset, band):
        assert [time.gpsSeconds for time in lalpulsar.ReadTimestampsFile(str(folder / "timestamps.txt")).data] == [
            START,
            START + 4000,
        ]
    (native,) = band.glob("*.sft")
    assert lalpulsar.ValidateSFTFile(str(native)) == 0
    ours, theirs = lalpulsar.SFTdataFind(str(native), None), lalpulsar.SFTdataFind(str(tmp_path / "*.sft"), None)
    assert [own.comment.split("\nMade by gwfs")[0] for own in ours.data] == [own.comment for own in theirs.data]


def test_pyfstat_finds_the_same_pulsar_in_a_band_as_in_the_source(tmp_path, mount):
    pulsar = {"F0": 100.2, "Alpha": 1, "Delta": 0.5, "h0": 1e-24, "cosi": 1, "psi": 0, "phi": 0, "tref": START}
    times = {"tstart": START, "duration": 86400}
    writer = pyfstat.Writer(
        outdir=str(tmp_path), detectors="H1", sqrtSX=1e-23, Band=2, randSeed=1, signal_parameters=pulsar, **times
    )
    writer.make_data()
    band = mount(tmp_path) / "@all/H1_1800SFT_PyFstat/channels/H1/100..100.4Hz"
    found = []
    for pattern in (f"{band}/*.sft", writer.sftfilepath):
        search = pyfstat.ComputeFstat(tref=START, sftfilepattern=pattern, minCoverFreq=100.17, maxCoverFreq=100.23)
        found.append(search.get_fullycoherent_twoF(100.2, 0, 0, 1, 0.5))
    assert found[0] == found[1] > 100


def spectra(voltages, length, summed):
    """The FFTs of each polarisation, of shape (pol, spectrum, transform, fine channel)."""
    signal = (voltages[..., 0] + 1j * voltages[..., 1]) / 127
    transforms = np.fft.fftshift(np.fft.fft(signal.reshape(len(signal), -1, summed, length, 2), axis=3), axes=3)
    return transforms.transpose(4, 1, 2, 0, 3).reshape(2, -1, summed, len(signal) * length)


@pytest.mark.parametrize("bandwidth", [12.5, -12.5])
@pytest.mark.parametrize(("length", "summed"), [(8, 4), (1024, 64)])
@pytest.mark.parametrize("ending", ["fil", "h5"])
def test_blimpy_reads_every_product(tmp_path, mount, bandwidth, length, summed, ending):
    voltages = writing.noise_with_tone(channels=4, samples=1 << 18, channel=1, cycles=0.1)
    writing.write_voltages(
        tmp_path / "a.0000.raw", voltages, 2, OBSBW=bandwidth, RA_STR="'17:10:03.984'", DEC_STR="'-12:10:58.8'"
    )
    folder = mount(tmp_path) / "a.0000.raw/filterbank"
    x, y = spectra(voltages, length, summed)
    xx, yy, xy = (abs(x) ** 2).sum(1), (abs(y) ** 2).sum(1), (x * y.conj()).sum(1)
    im = np.sign(bandwidth) * xy.imag
    products = {"": [xx + yy], "-p4": [xx, yy, xy.real, im], "-stokes": [xx + yy, xx - yy, 2 * xy.real, 2 * im]}
    for suffix, want in products.items():
        scan = blimpy.Waterfall(str(folder / f"any.f{length}-i{summed}{suffix}.{ending}"))
        assert np.allclose(scan.data, np.stack(want, 1), rtol=1e-4, atol=1e-5 * xx.mean())
        assert scan.header["src_raj"].hour == pytest.approx(17 + 10 / 60 + 3.984 / 3600)
        assert scan.header["src_dej"].degree == pytest.approx(-12 - 10 / 60 - 58.8 / 3600)
        assert scan.header["foff"] == bandwidth / 4 / length and scan.header.get("nfpc", length) == length


@pytest.mark.parametrize("name", ["f1024-i512.fil", "f1024-i512.h5"])
@pytest.mark.parametrize("stem", ["a", "ab"])
def test_once_blimpy_has_opened_a_file_a_coarse_channel_costs_its_own_bytes(tmp_path, mount, name, stem):
    voltages = writing.noise_with_tone(channels=8, samples=1 << 22, channel=1, cycles=0.1)
    writing.write_voltages(tmp_path / f"{stem}.0000.raw", voltages, 4)
    point = mount(tmp_path)
    path = point / "@all" / stem / "filterbank" / name
    scan = blimpy.Waterfall(str(path), load_data=False)
    before = status(point)["counters"]["bytes_read"]
    scan.read_data(f_start=1400 - 3.125 * 3, f_stop=1400 - 3.125 * 2)
    assert 0 < status(point)["counters"]["bytes_read"] - before <= voltages[1].nbytes
    assert np.allclose(scan.data[:, 0], (abs(spectra(voltages[1:2], 1024, 512)) ** 2).sum((0, 2)), rtol=1e-4)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped:
        assert mapped[:] == file.read()


def test_h5py_pays_nothing_for_a_header_and_only_its_own_bytes_for_a_coarse_channel(tmp_path, mount):
    voltages = writing.noise_with_tone(channels=8, samples=1 << 22, channel=1, cycles=0.1)
    writing.write_voltages(tmp_path / "a.0000.raw", voltages, 4)
    point = mount(tmp_path)
    with h5py.File(point / "@all/a/filterbank/f1024-i512.h5") as file:
        assert dict(file["data"].attrs)["nfpc"] == 1024
        assert status(point)["counters"]["bytes_read"] < 1 << 20
        assert file["data"][:, 0, 1024:2048].shape == (8, 1024)
        assert status(point)["counters"]["bytes_read"] < 1.1 * voltages[1].nbytes


@pytest.mark.parametrize("bandwidth", [6.25, -6.25])
def test_sigmf_has_the_tone_at_its_sky_frequency(tmp_path, mount, bandwidth):
    voltages = writing.noise_with_tone(channels=2, samples=1 << 14, channel=1, cycles=0.25)
    writing.write_voltages(tmp_path / "a.0000.raw", voltages, 4, dropped=[2], OBSBW=bandwidth)
    recording = sigmf.fromfile(mount(tmp_path) / "a.0000.raw/channels/0001/pol1/data.sigmf-meta")
    recording.validate()
    first, second = recording.get_captures()
    assert (first["core:datetime"], second["core:datetime"]) == (
        "2020-05-31T00:00:00.000000000Z",
        "2020-05-31T00:00:00.003932160Z",
    )
    assert second["core:sample_start"] == 8192 and len(recording) == 3 * 4096
    samples = recording.read_samples(0, 8192)
    offset = np.fft.fftfreq(8192, 1 / recording.sample_rate)[abs(np.fft.fft(samples)).argmax()]
    assert first["core:frequency"] + offset == pytest.approx(1400e6 + 1e6 * bandwidth * (1 / 4 + 0.25 / 2))


def test_a_resampled_polarisation_keeps_its_tone_and_has_a_native_file(tmp_path, mount):
    writing.write_voltages(tmp_path / "a.0000.raw", writing.noise_with_tone(2, 1 << 16, 1, 0.05), 2)
    series = mount(tmp_path) / "a.0000.raw/channels/0001/pol0/resample=625kHz"
    (native,) = series.glob("*.raw")
    (tmp_path / "b.0000.raw").write_bytes(native.read_bytes())
    for folder in (series, mount(tmp_path) / "b.0000.raw/channels/0000/pol0"):
        frequencies, asd = np.loadtxt(folder / "asd.txt", unpack=True)
        assert frequencies[asd.argmax()] == pytest.approx(1401.5625e6 + 0.05 * 3.125e6, abs=1e3)
        assert np.allclose(np.load(folder / "data.npy"), np.load(series / "data.npy"), rtol=1e-6)
