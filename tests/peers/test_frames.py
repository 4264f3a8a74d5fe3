import wave

import gwframe
import lal
import lalframe
import numpy as np
import pytest
import scipy.signal
import writing
import zarr
from gwframe.types import Compression
from gwpy.timeseries import TimeSeries
from mounting import load, peak_memory, status
from PIL import Image
from writing import START

DTYPES = ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"]
SCHEMES = [
    (Compression.RAW, DTYPES),
    (Compression.GZIP, DTYPES),
    (Compression.DIFF_GZIP, ["i2", "u2", "i4", "u4"]),
    (Compression.ZERO_SUPPRESS_WORD_2, ["i2", "u2"]),
    (Compression.ZERO_SUPPRESS_WORD_4, ["i4", "u4", "f4", "c8"]),
    (Compression.ZERO_SUPPRESS_WORD_8, ["i8", "u8", "f8", "c16"]),
]


def noise(random, dtype, count):
    values = np.abs(random.standard_normal(count)) * 10.0 ** random.integers(0, 4, count)
    return (values + 1j * values[::-1] if dtype.startswith("c") else values).astype(dtype)


@pytest.mark.parametrize(("compression", "dtypes"), SCHEMES)
def test_every_type_and_compression_equals_gwframe(tmp_path, mount, compression, dtypes):
    random, path = np.random.default_rng(1), tmp_path / "a.gwf"

    def channels(_):
        return [(f"X1:{dtype}", noise(random, dtype, 1001), 1001, "adc") for dtype in dtypes]

    writing.write_frames(path, [START, START + 1], 1, channels, compression)
    point = mount(path)
    for dtype in dtypes:
        want = gwframe.read(path, f"X1:{dtype}", start=START, end=START + 2).array
        series = point / f"channels/X1:{dtype}"
        for got in np.load(series / "data.npy"), np.load(series / "data.npy", mmap_mode="r"):
            assert got.dtype == want.dtype and got.tobytes() == want.tobytes()
        assert zarr.open_array(series / "data.zarr", mode="r")[:].tobytes() == want.tobytes()
        columns = (1, 2) if want.dtype.kind == "c" else 1
        assert np.loadtxt(series / "data.txt", want.real.dtype, usecols=columns).tobytes() == want.tobytes()


def test_a_file_by_lalframe_with_a_nanosecond_start(tmp_path, mount):
    epoch = lal.LIGOTimeGPS(START, 123_456_789)
    series = lal.CreateREAL8TimeSeries("X1:A", epoch, 0, 1 / 16384, lal.StrainUnit, 16384)
    series.data.data = np.random.default_rng(2).standard_normal(16384)
    frame = lalframe.FrameNew(epoch, 1, "X1", 0, 0, 0)
    lalframe.FrameAddREAL8TimeSeriesProcData(frame, series)
    lalframe.FrameWrite(frame, str(tmp_path / "a.gwf"))
    channel = mount(tmp_path) / "a.gwf/channels/X1:A"
    assert np.array_equal(np.load(channel / "data.npy"), series.data.data)
    times = np.loadtxt(channel / "data.txt", str, usecols=0)
    for index in (0, 1, 3, 16383):
        assert lal.LIGOTimeGPS(str(times[index])) == epoch + index / 16384


def test_utc_around_every_leap_second_equals_astropy(tmp_path, mount):
    from astropy.time import Time

    writing.write_frames(tmp_path / "a.gwf", [START], 1, lambda _: [("X1:A", np.zeros(1), 1, "proc")])
    channel = mount(tmp_path) / "a.gwf/channels/X1:A"
    midnights = Time([f"{year}-{month}-01" for year in range(1981, 2026) for month in ("01", "07")]).gps.round()
    for gps in (int(midnight) + step for midnight in midnights for step in (-1, 0)):
        utc = Time(gps, format="gps").utc.isot[:19]
        assert load(channel / f"{gps}..+1.padded/info.json")["utc_start"][:19] == utc
        assert load(channel / f"{utc}..+1.padded/info.json")["gps_start"] == f"{gps}.000000000"


@pytest.fixture
def archive(tmp_path):
    random = np.random.default_rng(3)

    def channels(_):
        yield "X1:STRAIN", 1e-21 * random.standard_normal(2 * 16384), 16384, "proc"
        yield "X1:ADC", noise(random, "i2", 512), 256, "adc"

    for number in (0, 1, 2, 3, 5):
        start = START + 4 * number
        writing.write_frames(tmp_path / f"{number // 2}/X-T-{start}-4.gwf", [start, start + 2], 2, channels)
    return tmp_path


@pytest.mark.parametrize(("name", "kind"), [("X1:STRAIN", "REAL8"), ("X1:ADC", "INT2")])
def test_a_slice_across_files_and_its_native_file_equal_gwpy(archive, mount, name, kind):
    start, end = START + 3.25, START + 13.5
    want = TimeSeries.read(sorted(map(str, archive.glob("[01]/*.gwf"))), name, start=start, end=end)
    series = mount(archive) / f"@all/X-T/channels/{name.replace(':', '%3A')}/{start}..{end}"
    assert np.array_equal(np.load(series / "data.npy"), want.value)

    (native,) = map(str, series.glob("*.gwf"))
    by_gwpy, by_gwframe = TimeSeries.read(native, name), gwframe.read(native, name)
    by_lal = getattr(lalframe, f"FrFileRead{kind}TimeSeries")(lalframe.FrFileOpenURL(native), name, 0)
    for values, first, rate in [
        # gwpy turns nanoseconds into a float that can be one step off.
        (by_gwpy.value, round(by_gwpy.t0.value, 6), by_gwpy.sample_rate.value),
        (by_gwframe.array, by_gwframe.start, by_gwframe.sample_rate),
        (by_lal.data.data, float(by_lal.epoch), 1 / by_lal.deltaT),
    ]:
        assert np.array_equal(values, want.value) and (first, rate) == (start, want.sample_rate.value)


def test_framecpp_compares_the_checksums_of_a_native_file(archive, mount, tmp_path_factory):
    """gwframe's `validate_checksum` wants one over the whole file, which is optional and is not written."""
    (native,) = (mount(archive) / "@all/X-T/channels/X1%3AADC/+0..+16").glob("*.gwf")
    copy, data = tmp_path_factory.mktemp("copy") / native.name, bytearray(native.read_bytes())
    values = gwframe.read(native, "X1:ADC").array.tobytes()
    data[data.index(values) + 100] ^= 1
    copy.write_bytes(data)
    with pytest.raises(Exception, match=r"(?i)checksum|verify"):
        gwframe.read(copy, "X1:ADC")


def test_the_native_file_of_a_whole_channel_keeps_its_kind(archive, mount):
    source = archive / f"0/X-T-{START}-4.gwf"
    (native,) = (mount(source) / "channels/X1%3AADC").glob("*.gwf")
    got, want = (gwframe.read(path, "X1:ADC", start=START, end=START + 4) for path in (native, source))
    assert np.array_equal(got.array, want.array) and (got.type, got.unit) == (want.type, want.unit)
    assert TimeSeries.read(str(native), "X1:ADC").span == (START, START + 4)


def test_the_spectrum_equals_scipy_and_never_crosses_a_gap(archive, mount):
    channel = mount(archive) / "@all/X-T/channels/X1:STRAIN"
    for name, runs in [("+0..+16", ["+0..+16"]), ("...padded", ["+0..+16", "+20.."])]:
        settings = load(channel / name / "info.json")["asd"]
        assert settings.pop("method") == "welch"
        powers, weights = [], []
        for values in (np.load(channel / run / "data.npy") for run in runs):
            frequency, power = scipy.signal.welch(values, 16384, **settings)
            powers.append(power)
            weights.append(values.size // settings["noverlap"] - 1)
        want = np.column_stack([frequency, np.sqrt(np.average(powers, axis=0, weights=weights))])
        np.testing.assert_allclose(np.loadtxt(channel / name / "asd.txt"), want, rtol=1e-6)


def test_pillow_and_wave_open_the_quick_looks(archive, mount):
    series = mount(archive) / "@all/X-T/channels/X1:ADC/+1..+12"
    for name in ("plot.png", "spectrogram.png", "asd.png"):
        with Image.open(series / name) as picture:
            assert picture.size == (1000, 500) and len(picture.getcolors(1 << 20)) > 20
    with wave.open(str(series / "audio.wav")) as sound:
        assert sound.getparams()[:4] == (1, 2, 256, 12 * 256)
        heard = np.frombuffer(sound.readframes(10**6), "<i2")
    centred = (values := np.load(series / "data.npy")) - values.mean()
    assert np.abs(heard - 32767 * centred / np.abs(centred).max()).max() <= 0.5


def test_20000_channels_are_listed_from_the_toc_and_one_is_read_alone(tmp_path, mount):
    writing.write_slow_channels(path := tmp_path / "a.gwf")
    toc_and_end = int.from_bytes(path.read_bytes()[-20:-12], "little")
    point, name = mount(path), writing.slow_name(777)
    assert sorted(entry.name for entry in (point / "channels").iterdir()) == sorted(gwframe.inspect.get_channels(path))
    listed = status(point)["counters"]
    assert listed["bytes_read"] < toc_and_end + 32_768 and listed["blocks_decoded"] == 0
    assert np.array_equal(np.load(point / "channels" / name / "data.npy"), gwframe.read(path, name).array)
    after = status(point)["counters"]
    assert (after["blocks_decoded"], after["bytes_decoded"]) == (1, 4096)
    assert after["bytes_read"] - listed["bytes_read"] < 16_384


def test_every_channel_of_226_mb_under_a_64_mib_cache(tmp_path, mount):
    writing.write_fast_channels(path := tmp_path / "a.gwf")
    point = mount(path, "cache-size=64M")
    for name in gwframe.inspect.get_channels(path):
        want = gwframe.read(path, name, start=START, end=START + 128).array
        assert np.array_equal(np.load(point / "channels" / name / "data.npy"), want)
    assert peak_memory(point) < 192
