"""Segments, channels side by side and spectra, against igwn-segments, gwpy, scipy and the readers of the results."""

import shutil
import subprocess
from pathlib import Path

import bilby
import gwframe
import h5py
import lal
import lalframe
import numpy as np
import pandas as pd
import pycbc.events.veto
import pycbc.psd
import pytest
import scipy.signal
import writing
from gwpy.frequencyseries import FrequencySeries
from gwpy.timeseries import TimeSeries, TimeSeriesDict
from igwn_ligolw import ligolw, utils
from igwn_ligolw.utils import segments as ligolw_segments
from igwn_segments import segment, segmentlist, segmentlistdict
from igwn_segments.utils import tosegwizard
from mounting import load
from writing import START

RATE, SECONDS = 1024, 64
STRAIN = "@all/X-R/channels/X1:STRAIN"


@pytest.fixture
def archive(tmp_path, mount):
    """The values of each channel, and a mount of them in files of 16 s."""
    random = np.random.default_rng(27)
    strain = scipy.signal.lfilter([1e-21], [1, -0.9], random.standard_normal(SECONDS * RATE))
    strain[20 * RATE] = 1e-17
    witness = scipy.signal.lfilter([2e21, 1e21], [1], strain) + random.standard_normal(strain.size)
    channels = {
        "X1:STRAIN": (strain, RATE, "proc"),
        "X1:WITNESS": (witness, RATE, "sim"),
        "X1:MAG": (scipy.signal.resample_poly(witness, 1, 4).astype("f4"), RATE // 4, "adc"),
        "X1:COUNTS": (random.integers(-999, 999, SECONDS * 16).astype("i2"), 16, "adc"),
        "X1:STATE": (np.repeat(random.choice([0, 600], SECONDS * 2), 8).astype("i4"), 16, "adc"),
    }
    for offset in range(0, SECONDS, 16):

        def frame(_, offset=offset):
            return [
                (name, all[offset * rate :][: 16 * rate], rate, kind) for name, (all, rate, kind) in channels.items()
            ]

        writing.write_frames(tmp_path / f"X-R-{START + offset}-16.gwf", [START + offset], 16, frame)
    return {name: values for name, (values, *_) in channels.items()}, mount(tmp_path)


def spans(path):
    rows = (line.split() for line in path.read_text().splitlines())
    return segmentlist(segment(*map(lal.LIGOTimeGPS, row)) for row in rows)


def test_a_state_gives_the_segments_of_gwpy(archive):
    values, point = archive
    flag = (TimeSeries(values["X1:STATE"], t0=START, sample_rate=16) == 600).to_dqflag()
    assert spans(point / "@channels/X1:STATE/value=600/on.txt") == flag.active
    assert spans(point / STRAIN / "during=X1:STATE=600/spans.txt") == flag.active
    assert spans(point / STRAIN / "outside=X1:STATE=600/spans.txt") == (~flag).active
    kept = values["X1:STRAIN"][np.repeat(values["X1:STATE"] == 600, RATE // 16)]
    assert np.array_equal(np.load(point / STRAIN / "during=X1:STATE=600/data.npy"), kept)


def test_a_flag_picks_what_igwn_segments_does(tmp_path, mount, archive):
    values, _ = archive
    random = np.random.default_rng(5)
    # The time of every second sample is a whole number of nanoseconds.
    times = [lal.LIGOTimeGPS(START + row // 512, row % 512 * 1_953_125) for row in range(SECONDS * 512)]

    def near_samples(count):
        edges = sorted(
            times[row] + lal.LIGOTimeGPS(0, int(random.integers(-1, 2))) for row in random.choice(len(times), 2 * count)
        )
        return segmentlist(map(segment, edges[::2], edges[1::2])).coalesce()

    active, known = near_samples(40), near_samples(5)
    document = ligolw.Document()
    document.appendChild(ligolw.LIGO_LW())
    process = document.register_process("test", {})
    with ligolw_segments.LigolwSegments(document, process) as tables:
        tables.add(
            ligolw_segments.LigolwSegmentList(active=active, valid=known, instruments={"X1"}, name="F", version=1)
        )
    utils.write_filename(document, str(tmp_path / f"X1-FLAGS-{START}-{SECONDS}.xml"))
    point = mount(tmp_path)
    for side, wanted in [("during", known & active), ("outside", known - active)]:
        series = point / STRAIN / f"{side}=X1:F:1"
        kept = values["X1:STRAIN"][::2][[time in wanted for time in times]]
        ours = np.load(series / "data.npy")
        assert np.array_equal(ours[np.isin(ours, values["X1:STRAIN"][::2])], kept)
        unknown = segmentlist([segment(times[0], times[0] + SECONDS)]) - known
        assert load(series / "info.json")["unknown_times"]["seconds"] == pytest.approx(float(abs(unknown)), abs=1e-10)


@pytest.mark.parametrize("slice_name", [f"{START + 8}..+32", f"{START + 8}.03..+20"])
def test_the_libraries_read_a_reduced_frame(tmp_path_factory, archive, slice_name):
    values, point = archive
    group = point / STRAIN / slice_name / "with=X1:*"
    (native,) = group.glob("*.gwf")
    copy = shutil.copy(native, tmp_path_factory.mktemp("reduced"))
    file = lalframe.FrFileOpenURL(copy)
    assert len(load(group / "info.json")["channels"]) == len(values)
    for info in load(group / "info.json")["channels"]:
        name, rate = info["name"], info["sample_rate"]
        start = lal.LIGOTimeGPS(info["gps_start"])
        wanted = values[name][round(float(start - START) * rate) :][: info["shape"][0]]
        kind = {"float64": "REAL8", "float32": "REAL4", "int16": "INT2", "int32": "INT4"}[wanted.dtype.name]
        by_lal = getattr(lalframe, f"FrFileRead{kind}TimeSeries")(file, name, 0)
        assert np.array_equal(by_lal.data.data, wanted) and abs(by_lal.epoch.ns() - start.ns()) <= 1
        theirs = gwframe.read(copy, name).array
        assert np.array_equal(theirs, wanted) and theirs.dtype == wanted.dtype
    by_gwpy = TimeSeriesDict.read(copy, list(values), start=START + 9, end=START + 20)
    for name, series in by_gwpy.items():
        rate = len(values[name]) // SECONDS
        assert np.array_equal(series.value, values[name][9 * rate : 20 * rate])


def test_hdf5_and_text_of_several_channels(archive):
    values, point = archive
    group = point / STRAIN / f"with=X1:*/{START + 8}..+32"
    together = TimeSeriesDict.read(group / "data.h5")
    assert set(together) == set(values)
    for name, series in together.items():
        rate = len(values[name]) // SECONDS
        assert (series.t0.value, series.sample_rate.value, series.dtype) == (START + 8, rate, values[name].dtype)
        assert np.array_equal(series.value, values[name][8 * rate : 40 * rate])
    subprocess.run(["h5dump", "-H", group / "data.h5"], check=True, capture_output=True, timeout=30)
    with h5py.File(group / "trend=1/data.h5") as trends:
        assert np.allclose(trends["X1:COUNTS"][:, 0], values["X1:COUNTS"].reshape(-1, 16).mean(1)[8:40])

    pair = point / "@channels/X1:COUNTS/with=X1:STATE"
    table = pd.read_csv(pair / "data.txt", sep=r"\s+", names=load(pair / "info.json")["columns"])
    assert all(np.array_equal(table[name], values[name]) for name in ("X1:COUNTS", "X1:STATE"))
    assert np.array_equal(np.load(pair / "data.npy"), np.column_stack([values["X1:COUNTS"], values["X1:STATE"]]))


@pytest.mark.parametrize("seconds", [4, 0.5, 257 / RATE])
def test_an_asd_is_that_of_gwpy_and_scipy(archive, seconds):
    values, point = archive
    length = round(seconds * RATE)
    for name, average in [("", "median"), (",mean", "mean")]:
        ours = np.loadtxt(point / STRAIN / f"asd={seconds}{name}/data.txt")
        frequencies, power = scipy.signal.welch(values["X1:STRAIN"], RATE, nperseg=length, average=average)
        assert np.allclose(ours[:, 0], frequencies, rtol=1e-15) and np.allclose(
            ours[:, 1], power**0.5, rtol=1e-10, atol=0
        )
    if length % 2 == 0:
        theirs = TimeSeries(values["X1:STRAIN"], t0=START, sample_rate=RATE, unit="ct").asd(seconds)
        ours = FrequencySeries.read(point / STRAIN / f"asd={seconds}/data.h5")
        assert (ours.unit, ours.df, ours.epoch) == (theirs.unit, theirs.df, theirs.epoch)
        assert np.allclose(ours.value, theirs.value, rtol=1e-10, atol=0)


def test_the_asd_of_a_raw_channel_is_two_sided_on_sky_frequency(mount):
    channel = mount(Path(__file__).parents[2] / "examples/archive/raw") / "@all/demo_guppi/channels/0000"
    voltages = np.load(channel / "data.npy") @ np.array([1, 1j])
    frequencies, powers = scipy.signal.welch(voltages, 1e6, nperseg=1000, return_onesided=False, axis=0)
    ours = np.loadtxt(channel / "asd=0.001,mean/data.txt")
    assert np.allclose(ours[:, 0], 1418.5e6 + np.fft.fftshift(frequencies), rtol=1e-15)
    assert np.allclose(ours[:, 1], np.fft.fftshift(powers.mean(axis=1)) ** 0.5, rtol=1e-10, atol=0)


def test_an_asd_of_segments_crosses_no_gap(archive):
    values, point = archive
    series = point / STRAIN / f"{START}..+{SECONDS}/during=X1:STATE=600/asd=1,mean"
    flag = (TimeSeries(values["X1:STATE"], t0=0, sample_rate=16) == 600).to_dqflag()
    runs = [values["X1:STRAIN"][int(start * RATE) : int(end * RATE)] for start, end in flag.active if end - start >= 1]
    powers = np.hstack([scipy.signal.spectrogram(run, RATE, "hann", RATE, RATE // 2)[2] for run in runs])
    assert load(series / "info.json")["averages"] == powers.shape[1]
    assert np.allclose(np.load(series / "data.npy"), powers.mean(1) ** 0.5, rtol=1e-10, atol=0)


@pytest.mark.parametrize("alpha", [0, 0.1, 0.5, 1])
def test_a_tukey_window_is_that_of_scipy(archive, alpha):
    values, point = archive
    for name, average in [(f"asd=2,tukey={alpha}", "median"), (f"asd=2,mean,tukey={alpha}", "mean")]:
        _, wanted = scipy.signal.welch(values["X1:STRAIN"], RATE, ("tukey", alpha), 2 * RATE, average=average)
        assert np.allclose(np.load(point / STRAIN / name / "data.npy")[1:], wanted[1:] ** 0.5, rtol=1e-8, atol=0)
        assert load(point / STRAIN / name / "info.json")["steps"][0]["window"] == ["tukey", alpha]


def test_an_odd_segment_overlaps_as_in_scipy_and_not_as_in_gwpy(tmp_path, mount):
    values = np.random.default_rng(1).standard_normal(50 * 64)
    writing.write_frames(tmp_path / "a.gwf", [START], 64, lambda _: [("X1:A", values, 50, "proc")])
    ours = np.load(mount(tmp_path) / "a.gwf/channels/X1:A/asd=0.5/data.npy")
    assert np.allclose(ours, scipy.signal.welch(values, 50, nperseg=25, average="median")[1] ** 0.5)
    assert not np.allclose(ours, TimeSeries(values, sample_rate=50).asd(0.5).value, rtol=0.01)


def test_segments_from_files_are_those_of_igwn_segments_and_pycbc(tmp_path, mount, archive):
    edges = START + np.sort(np.random.default_rng(6).choice(SECONDS, 16, replace=False))
    vetoes = segmentlist(segment(*map(lal.LIGOTimeGPS, pair)) for pair in edges.reshape(-1, 2).tolist())
    with (tmp_path / "wizard.txt").open("w") as file:
        tosegwizard(file, vetoes)
    np.savetxt(tmp_path / "numpy.txt", edges.reshape(-1, 2))
    pd.DataFrame(edges.reshape(-1, 2), columns=["start", "end"]).to_csv(tmp_path / "pandas.csv", index=False)
    document = ligolw.Document()
    document.appendChild(ligolw.LIGO_LW())
    with ligolw_segments.LigolwSegments(document, document.register_process("test", {})) as tables:
        tables.insert_from_segmentlistdict(segmentlistdict({"X1": vetoes}), "VETO", version=1)
    utils.write_filename(document, str(tmp_path / "vetoes.xml"))
    whole = segmentlist([segment(START, START + SECONDS)])
    padded = segmentlist(segment(start - 1, end + 2) for start, end in vetoes).coalesce()
    series = mount(tmp_path) / STRAIN
    for name in ["@wizard.txt", "@numpy.txt", "@pandas.csv", "X1:VETO:1@vetoes.xml=active"]:
        assert spans(series / f"during={name}/spans.txt") == vetoes
        assert spans(series / f"outside={name},pad=-1..+2/spans.txt") == whole - padded
    times = START + np.arange(SECONDS * RATE) / RATE
    kept, _ = pycbc.events.veto.indices_outside_segments(times, [str(tmp_path / "vetoes.xml")], "X1", "VETO")
    ours = np.load(series / "outside=X1:VETO:1@vetoes.xml=active/data.npy")
    assert np.array_equal(ours, archive[0]["X1:STRAIN"][np.sort(kept)])


def test_pycbc_and_bilby_read_an_asd(archive):
    _, point = archive
    for path in [point / STRAIN / "asd=4/data.txt", point / STRAIN / "asd=4/10..500Hz/data.txt"]:
        wanted = np.load(point / STRAIN / "asd=4/20..400Hz/data.npy") ** 2
        by_pycbc = pycbc.psd.from_txt(str(path), 1601, 0.25, 20, is_asd_file=True)
        assert np.allclose(by_pycbc.numpy()[80:1600], wanted, rtol=1e-9, atol=0)
        by_bilby = bilby.gw.detector.PowerSpectralDensity(asd_file=str(path))
        assert np.allclose(
            by_bilby.power_spectral_density_interpolated(np.arange(80, 1600) / 4), wanted, rtol=1e-9, atol=0
        )


def test_coherence_and_transfer_are_those_of_scipy(archive):
    values, point = archive
    first, second = values["X1:STRAIN"], values["X1:WITNESS"]
    pair, options = point / STRAIN / "with=X1:WITNESS", {"fs": RATE, "nperseg": 2 * RATE}
    transfer = scipy.signal.csd(first, second, **options)[1] / scipy.signal.welch(first, **options)[1]
    assert np.allclose(np.load(pair / "transfer=2/data.npy"), transfer, rtol=1e-10, atol=0)
    assert np.allclose(
        np.load(pair / "coherence=2/data.npy"), scipy.signal.coherence(first, second, **options)[1], rtol=1e-10
    )
    assert np.allclose(FrequencySeries.read(pair / "transfer=2/data.h5").value, transfer, rtol=1e-10, atol=0)

    # scipy needs one rate, so the two agree only where the filter of its resampling is flat.
    slowed = scipy.signal.resample_poly(first, 1, 4)
    frequencies, theirs = scipy.signal.coherence(slowed, values["X1:MAG"].astype("f8"), RATE // 4, nperseg=RATE // 2)
    ours = np.loadtxt(point / STRAIN / "with=X1:MAG/coherence=2/data.txt")
    assert np.array_equal(ours[:, 0], frequencies) and np.allclose(ours[:160, 1], theirs[:160], rtol=0, atol=1e-3)
