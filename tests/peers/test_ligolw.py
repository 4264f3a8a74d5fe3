import csv
from pathlib import Path

import dttxml
import lal
import lalmetaio.series
import numpy as np
import pandas as pd
import pytest
import writing
from igwn_ligolw import ligolw, lsctables, utils
from mounting import load, peak_memory, status

TOP = Path(__file__).parents[2]
DTT_FILES = [
    *(TOP / f"tests/fixtures/ligolw/dtt_{name}.xml" for name in ("spectrum_le", "transfer_le", "dim_quirks")),
    TOP / "examples/archive/xml/swept_sine.xml",
]
# Real files are compared too, where a corpus of them lies beside the checkout.
REAL_DTT_FILES = [
    path for path in TOP.parent.glob("shared/corpus/ligolw/public/*.xml") if b'"Diagnostics Test"' in path.read_bytes()
] or [pytest.param(Path("real files"), marks=pytest.mark.skip(reason="there is no corpus in ../shared"))]
# What dttxml calls a result, where it keeps the rows, and what gwfs calls it.
QUANTITIES = {
    "FFT": ("FFT", "fft"),
    "PSD": ("PSD", "asd"),
    "CSD": ("CSD", "csd"),
    "COH": ("coherence", "coherence"),
    "TF": ("xfer", "transfer"),
    "STF": ("response", "response"),
}


def traces_by_element(point):
    traces = {}
    for path in point.glob("channels/*/*"):
        info = load(path / "info.json")
        if "computed_as" in info:
            continue
        traces.setdefault(info["element"], []).append((info["row"], info["name"], path))
    return {element: sorted(found) for element, found in traces.items()}


@pytest.mark.parametrize("path", DTT_FILES + REAL_DTT_FILES, ids=lambda path: path.name)
def test_channels_equal_dttxml(mount, path):
    ours, compared = traces_by_element(mount(path)), 0
    theirs = dttxml.dtt_read(str(path))
    results = [(None, kind, one) for kind, by_channel in theirs.results.items() for one in by_channel.values()]
    results += [(number, one.type_name, one) for number, one in theirs.references.items()]
    for reference, kind, result in (entry for entry in results if entry[1] in QUANTITIES):
        attribute, quantity = QUANTITIES[kind]
        paired = kind not in ("FFT", "PSD")
        quantity += f"_vs_{result.channelA}" * paired + (f"_ref{reference}" if reference is not None else "")
        rows = np.atleast_2d(result[attribute])
        for channel, want in zip(result.channelB if paired else [result.channelA], rows, strict=True):
            found = [p for traces in ours.values() for _, name, p in traces if name == channel]
            # Of results for the same channels, dttxml keeps the last.
            series = max(p for p in found if p.name.split("~")[0] == quantity)
            np.testing.assert_array_equal(np.load(series / "data.npy"), want)
            np.testing.assert_allclose(np.loadtxt(series / "data.txt", usecols=0), np.real(result.FHz), rtol=1e-12)
            compared += 1
    assert compared > 0


def test_time_series_equal_dttxml(mount):
    path = TOP / "tests/fixtures/ligolw/dtt_timeseries_le.xml"
    point, theirs = mount(path), dttxml.dtt_read(str(path)).results.TS
    for channel in ("X1:TS-0", "X1:TS-1", "X1:TS-2"):
        series = point / "channels" / channel / "timeseries"
        np.testing.assert_array_equal(np.load(series / "data.npy"), np.ravel(theirs[channel].timeseries))
        assert load(series / "info.json")["sample_rate"] == 1 / theirs[channel].dt


@pytest.mark.parametrize("encoding", ["Text", "base64"])
@pytest.mark.parametrize("kind", ["REAL8Frequency", "COMPLEX16Frequency", "REAL4Time", "COMPLEX8Time"])
def test_series_equal_lal(tmp_path, mount, kind, encoding):
    series = getattr(lal, f"Create{kind}Series")("s", lal.LIGOTimeGPS(10**9, 7), 20, 0.25, lal.StrainUnit, 99)
    real, imaginary = np.random.default_rng(1).standard_normal((2, 99))
    series.data.data = (real + 1j * imaginary if "COMPLEX" in kind else real).astype(series.data.data.dtype)
    document = ligolw.Document()
    element = getattr(lalmetaio.series, f"build_{kind}Series")(series, encoding=encoding)
    document.appendChild(ligolw.LIGO_LW()).appendChild(element)
    utils.write_filename(document, str(path := tmp_path / "a.xml.gz"))
    want = getattr(lalmetaio.series, f"parse_{kind}Series")(utils.load_filename(str(path)).childNodes[0].childNodes[0])

    ours = mount(path) / f"channels/{kind}Series/s"
    assert np.array_equal(np.load(ours / "data.npy").astype(want.data.data.dtype), want.data.data)
    assert load(ours / "info.json")["gps_start"] == "1000000000.000000007"
    first = want.f0 if "Frequency" in kind else float(want.epoch)
    np.testing.assert_allclose(np.loadtxt(ours / "data.txt", usecols=0), first + 0.25 * np.arange(99), rtol=1e-15)


def test_pandas_reads_the_values_of_igwn_ligolw(tmp_path, mount):
    writing.write_triggers(path := tmp_path / "a.xml", 3000)
    want = lsctables.SnglInspiralTable.get_table(utils.load_filename(str(path)))
    table = mount(path) / "tables/sngl_inspiral"
    frames = [
        pd.read_csv(table / "data.tsv", sep="\t", quoting=csv.QUOTE_NONE, float_precision="round_trip"),
        pd.read_csv(table / "spreadsheet.csv", float_precision="round_trip"),
    ]
    for frame in frames:
        assert list(frame.columns) == list(want.columnnames)
        for name, kind in zip(want.columnnames, want.columntypes, strict=True):
            dtype = {"real_4": np.float32, "real_8": np.float64, "lstring": object}.get(kind, np.int64)
            assert np.array_equal(frame[name].to_numpy(dtype), np.array(list(want.getColumnByName(name)), dtype)), name


def test_one_column_of_500000_rows_converts_no_other(tmp_path, mount):
    writing.write_triggers(path := tmp_path / "a.xml", 500_000)
    point = mount(path)
    ids = np.load(point / "tables/sngl_inspiral/columns/event_id.npy")
    assert np.array_equal(ids, np.arange(500_000) % 10_000)
    assert status(point)["counters"]["cells_converted"] == 500_000 and peak_memory(point) < 150
