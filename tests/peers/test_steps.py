"""Steps against scipy, numpy and gwpy, and the pictures against where the signal is."""

from pathlib import Path

import gwframe
import numpy as np
import pytest
import scipy.signal
import writing
from gwpy.timeseries import TimeSeries
from mounting import load
from PIL import Image
from writing import START

TOP = Path(__file__).parents[2]
GW150914 = TOP.parent / "shared/corpus/frame/public/H-H1_LOSC_4_V2-1126259446-32.gwf"
RATE = 2048


@pytest.fixture
def noise(tmp_path, mount):
    """32 s of red noise, and its directory."""
    values = scipy.signal.lfilter([1e-21], [1, -0.95], np.random.default_rng(1).standard_normal(32 * RATE))
    writing.write_frames(tmp_path / "a.gwf", [START], 32, lambda _: [("X1:A", values, RATE, "proc")])
    return values, mount(tmp_path) / "a.gwf/channels/X1:A"


def first_row(series, rate):
    seconds, fraction = load(series / "info.json")["gps_start"].split(".")
    return round((int(seconds) - START + float(f"0.{fraction}")) * rate)


def response(series):
    taps, rate = np.loadtxt(series / "filter.txt"), load(series / "info.json")["steps"][-1]["taps_per_second"]
    gains = np.fft.rfft(taps, 1 << 22)
    return np.linspace(0, rate / 2, len(gains)), abs(gains) * load(series.parent / "info.json")["sample_rate"] / rate


@pytest.mark.parametrize(
    ("low", "high"), [(None, 3), (None, 300), (None, 810), (None, 1000), (3, None), (1000, None), (35, 350), (500, 502)]
)
def test_a_filter_is_its_taps_and_meets_its_bounds(noise, low, high):
    values, channel = noise
    series = channel / (f"bandpass={low}..{high}" if low and high else f"highpass={low}" if low else f"lowpass={high}")
    taps = np.loadtxt(series / "filter.txt")
    want = scipy.signal.fftconvolve(values, taps, "valid")
    assert np.allclose(np.load(series / "data.npy"), want, rtol=0, atol=1e-33)
    assert first_row(series, RATE) == len(taps) // 2
    frequencies, gains = response(series)
    facts = load(series / "info.json")["steps"][0]
    width = high - low if low and high else np.inf
    stops = [low and low - min(low, width) / 4, high and min(high + min(high, width) / 4, RATE / 2)]
    assert facts["stop_edges"] == stops
    assert facts["noise_bandwidth"] == pytest.approx((taps**2).sum() * RATE / 2, rel=1e-5)
    low, high = low or -1, high or RATE
    assert abs(gains[(frequencies >= low) & (frequencies <= high)] - 1).max() < 1e-4
    assert gains[(frequencies <= (stops[0] or -1)) | (frequencies >= (stops[1] or RATE))].max() < 1e-6


@pytest.mark.parametrize(("up", "down"), [(1, 8), (125, 256), (3, 2), (2, 1)])
def test_resampling_equals_scipy_with_the_same_taps(noise, up, down):
    values, channel = noise
    rate = RATE * up // down
    series = channel / f"resample={rate}"
    got = np.load(series / "data.npy")
    want = scipy.signal.resample_poly(values, up, down, window=np.loadtxt(series / "filter.txt") / up)
    assert np.allclose(got, want[first_row(series, rate) :][: len(got)], rtol=0, atol=1e-33)
    frequencies, gains = response(series)
    nyquist = min(rate, RATE) / 2
    assert abs(gains[frequencies <= 0.9 * nyquist] - 1).max() < 1e-4
    assert gains[frequencies >= 1.1 * nyquist].max() < 1e-6
    assert np.array_equal(gwframe.read(next(series.glob("*.gwf")), "X1:A").array, got)


@pytest.mark.parametrize(("band", "excess"), [("330..334", 0.11), ("30..100", 0.08), ("330..334,0.25", 0.03)])
def test_band_limited_rms_is_near_the_ideal(tmp_path, mount, band, excess):
    values = np.random.default_rng(2).standard_normal(2048 * 1024)
    writing.write_frames(tmp_path / "a.gwf", [START], 2048, lambda _: [("X1:A", values, 1024, "proc")])
    series = mount(tmp_path) / f"a.gwf/channels/X1:A/bandpass={band}"
    rms = np.sqrt(np.mean(np.load(series / "trend=60/rms/data.npy")[1:-1] ** 2))
    low, high = map(float, band.split(",")[0].split(".."))
    power, frequencies = abs(np.fft.rfft(values)) ** 2, np.fft.rfftfreq(len(values), 1 / 1024)
    ideal = np.sqrt(2 * power[(frequencies >= low) & (frequencies <= high)].sum()) / len(values)
    # The skirts add a known share of noise, and with that taken out the two agree closely.
    widening = np.sqrt(load(series / "info.json")["steps"][0]["noise_bandwidth"] / (high - low))
    assert widening - 1 < excess and rms == pytest.approx(ideal * widening, rel=0.01)


def loudest_match(strain):
    """The SNR of GW150914 and its time, as in pycbc's tutorial."""
    from pycbc import filter, psd, waveform

    noise = psd.interpolate(strain.psd(4), strain.delta_f)
    noise = psd.inverse_spectrum_truncation(noise, int(4 * strain.sample_rate), low_frequency_cutoff=15)
    shape = {"approximant": "IMRPhenomD", "mass1": 36, "mass2": 32, "f_lower": 20, "delta_f": strain.delta_f}
    template, _ = waveform.get_fd_waveform(**shape)
    template.resize(len(noise))
    snr = abs(filter.matched_filter(template, strain, psd=noise, low_frequency_cutoff=20).crop(6, 4))
    return snr.max(), snr.sample_times[snr.numpy().argmax()]


@pytest.mark.skipif(not GW150914.exists(), reason="there is no corpus beside the checkout")
def test_gw150914_has_its_snr_after_highpass_and_resampling(mount):
    from pycbc import filter, frame

    start, end = 1126259448, 1126259476
    series = mount(GW150914) / f"channels/H1%3ALOSC-STRAIN/highpass=15/resample=2048/{start}..{end}"
    snr, time = loudest_match(frame.read_frame(str(next(series.glob("*.gwf"))), "H1:LOSC-STRAIN"))
    theirs = filter.resample_to_delta_t(
        filter.highpass(frame.read_frame(str(GW150914), "H1:LOSC-STRAIN"), 15), 1 / 2048
    )
    wanted_snr, wanted_time = loudest_match(theirs.time_slice(start, end))
    assert 17 < wanted_snr < 21 and snr == pytest.approx(wanted_snr, rel=0.01) and abs(time - wanted_time) < 1e-3


def test_gwpy_reads_a_path_whose_comma_is_encoded(noise):
    channel = noise[1]
    got = TimeSeries.read(str(channel / "notch=60%2C120/data.h5"))
    assert np.array_equal(got.value, np.load(channel / "notch=60,120/data.npy"))


def test_a_complex_series_is_resampled(tmp_path, mount):
    tones = lambda times: np.exp(-2j * np.pi * 30 * times)  # noqa: E731
    values = tones(np.arange(2048) / 256) + np.exp(2j * np.pi * 100 * np.arange(2048) / 256)
    writing.write_frames(tmp_path / "a.gwf", [START], 8, lambda _: [("X1:A", values, 256, "proc")])
    series = mount(tmp_path) / "a.gwf/channels/X1:A/resample=96"
    got = np.load(series / "data.npy")
    assert abs(got - tones((first_row(series, 96) + np.arange(len(got))) / 96)).max() < 1e-4


def assert_whitened_as_by_gwpy(series, values, rate):
    # gwpy fades the first and the last second of its input, which reaches a second further.
    want = TimeSeries(values, sample_rate=rate).whiten(4, 2).value[2 * rate : -2 * rate]
    difference = np.load(series / "whiten/data.npy")[rate:-rate] - want
    assert np.sqrt(np.mean(difference**2)) < 5e-3 * np.std(want)


def test_whitening_equals_gwpy(noise):
    assert_whitened_as_by_gwpy(noise[1], noise[0], RATE)


def test_a_long_series_is_whitened_as_gwpy_whitens_the_256_s_around_each_epoch(tmp_path, mount):
    values = scipy.signal.lfilter([1], [1, -0.9], np.random.default_rng(3).standard_normal(1024 * 512))
    writing.write_frames(tmp_path / "a.gwf", [START], 1024, lambda _: [("X1:A", values, 512, "proc")])
    whitened = mount(tmp_path) / "a.gwf/channels/X1:A/whiten"
    epoch = -START % 128 + 256
    want = TimeSeries(values[512 * (epoch - 64) : 512 * (epoch + 192)], sample_rate=512).whiten(4, 2).value
    got = np.load(whitened / f"{START + epoch}..+128/data.npy")
    assert np.sqrt(np.mean((got - want[512 * 64 : 512 * 192]) ** 2)) < 0.01
    assert np.load(whitened / "data.npy").std() == pytest.approx(1, abs=0.02)


def test_a_trend_equals_numpy(noise):
    values, channel = noise
    bins = values.reshape(-1, RATE // 2)
    want = {"mean": bins.mean(1), "min": bins.min(1), "max": bins.max(1), "rms": np.sqrt((bins**2).mean(1))}
    for name, statistic in want.items():
        assert np.allclose(np.load(channel / f"trend=0.5/{name}/data.npy"), statistic, rtol=1e-10, atol=0)


def panel(path):
    """The colours inside the axes, with row 0 at the bottom."""
    return np.asarray(Image.open(path).convert("RGB"), int)[439:43:-1, 100:900]


def brightness(path):
    """Green rises all along the colour bar. White, which is a gap, gives 0."""
    colours = panel(path)
    return np.where(colours.min(2) == 255, 0, colours[..., 1])


def assert_scan_as_by_gwpy(series, data, start, seconds):
    want = data.q_transform(outseg=(start, start + seconds), logf=True, tres=seconds / 800)
    highest = data.sample_rate.value / 2 / (1 + 11**0.5 / 32**0.5)
    frequencies = np.geomspace(max(12 / seconds, highest / 100), highest, 396)
    rows = np.searchsorted(want.frequencies.value, frequencies).clip(max=want.shape[1] - 1)
    is_shared = (frequencies > max(30, want.frequencies.value[0])) & (frequencies < want.frequencies.value[-1])
    theirs = want.value[:800, rows].T.clip(0, 100)[is_shared, 160:640]
    ours = brightness(series / f"{start}..+{seconds}/spectrogram.png")[is_shared, 160:640]
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.85


def test_the_example_chirp_shows_as_in_gwpy(mount):
    series = mount(TOP / "examples/archive") / "@all/X-X1_DEMO/channels/X1:STRAIN"
    data = TimeSeries(np.load(series / "+0..+24/data.npy"), t0=1400000000, sample_rate=2048)
    assert_scan_as_by_gwpy(series, data, 1400000012, 6)


@pytest.mark.skipif(not GW150914.exists(), reason="there is no corpus beside the checkout")
def test_gw150914_shows_and_whitens_as_in_gwpy(mount):
    series, data = mount(GW150914) / "channels/H1:LOSC-STRAIN", TimeSeries.read(GW150914, "H1:LOSC-STRAIN")
    assert_scan_as_by_gwpy(series, data, 1126259461, 2)
    assert_whitened_as_by_gwpy(series, data.value, 4096)


@pytest.mark.skipif(not GW150914.exists(), reason="there is no corpus beside the checkout")
def test_a_short_slice_of_gw150914_has_no_false_blobs(mount):
    channel = mount(GW150914) / "channels/H1:LOSC-STRAIN"
    raw, white = (brightness(channel / step / "1126259462..+0.6/spectrogram.png") for step in ("", "whiten"))
    assert np.corrcoef(raw.ravel(), white.ravel())[0, 1] > 0.9
    # Nothing below 25 Hz is bright, and the chirp is there at 50 Hz.
    assert raw[:20].max() < 70 < raw[80:90, 480:540].max()


@pytest.mark.parametrize("seconds", [256, 2048])
def test_brief_events_stand_out_in_a_long_picture(tmp_path, mount, seconds):
    values, times = np.random.default_rng(4).standard_normal(seconds * RATE), np.arange(-RATE, RATE) / RATE
    burst = np.exp(-((times / 0.02) ** 2)) * np.sin(2 * np.pi * 120 * times)
    shares = [0.02, 0.3, 0.7]
    for share in shares:
        values[int(share * len(values)) - RATE :][: len(burst)] += 20 * burst / np.linalg.norm(burst)
    writing.write_frames(tmp_path / "a.gwf", [START], seconds, lambda _: [("X1:A", values, RATE, "proc")])
    columns = np.flatnonzero(brightness(mount(tmp_path) / "a.gwf/channels/X1:A/spectrogram.png").max(0) > 200)
    distances = abs(columns[:, None] - 800 * np.array(shares))
    assert len(columns) >= 6 and distances.min(0).max() <= 1 and distances.min(1).max() <= 3


@pytest.mark.parametrize("seconds", [64, 8192])
def test_a_stuck_channel_is_blank_and_a_steady_tone_has_no_blobs(tmp_path, mount, seconds):
    tone = np.sin(2 * np.pi * 45 * np.arange(seconds * 256) / 256).astype("f4")
    channels = [("X1:STUCK", np.full(len(tone), 0.1), 256, "proc"), ("X1:TONE", tone, 256, "proc")]
    writing.write_frames(tmp_path / "a.gwf", [START], seconds, lambda _: channels)
    point = mount(tmp_path) / "a.gwf/channels"
    assert (panel(point / "X1:STUCK/spectrogram.png")[:150] == 255).all()
    assert (brightness(point / "X1:TONE/spectrogram.png") > 150).mean() < 0.002


def test_a_positive_series_that_spans_decades_has_a_log_axis(tmp_path, mount):
    growth = np.geomspace(1, 1e6, 1600)
    channels = [("X1:UP", growth, 16, "proc"), ("X1:SIGNED", growth - 2, 16, "proc")]
    writing.write_frames(tmp_path / "a.gwf", [START], 100, lambda _: channels)
    point = mount(tmp_path) / "a.gwf/channels"
    halfway = [panel(point / name / "plot.png")[:, 400, 0].argmin() for name in ("X1:UP", "X1:SIGNED")]
    assert halfway == pytest.approx([198, 15], abs=3)


@pytest.mark.parametrize("sideband", [1, -1])
def test_a_dispersed_pulse_has_its_time_in_your(tmp_path, mount, sideband):
    from your import Your
    from your.candidate import Candidate

    dm, arrival, rate = 100, 0.03, 3.125e6
    centres = 1400 + sideband * 3.125 * (np.arange(8) - 3.5)
    voltages = np.random.default_rng(5).normal(0, 4, (8, 1 << 18, 2, 2))
    offsets = np.fft.fftfreq(1 << 18, 1 / rate)
    for channel, centre in zip(voltages, centres, strict=True):
        delays = 4148.808 * dm * ((centre + sideband * offsets / 1e6) ** -2 - 1412.5**-2)
        phases = np.cumsum(np.fft.fftshift(arrival + delays)) * rate / len(offsets)
        pulse = np.fft.ifft(np.fft.ifftshift(np.exp(-2j * np.pi * phases)))
        channel += 1500 * np.stack([pulse.real, pulse.imag], -1)[:, None]
    writing.write_voltages(tmp_path / "a.0000.raw", voltages.round().astype("i1"), blocks=4, OBSBW=sideband * 25)
    path = str(mount(tmp_path) / "a.0000.raw/filterbank/f16-i16-down.fil")
    header = Your(path).your_header
    assert header.foff < 0 and header.center_freq == pytest.approx(1400, abs=0.3)
    candidate = Candidate(path, dm=dm, tcand=arrival, width=1)
    candidate.data = candidate.get_data(0, header.nspectra)
    profiles = {trial: candidate.dedispersets(trial) for trial in range(70, 131, 10)}
    assert max(profiles, key=lambda trial: profiles[trial].max()) == dm
    assert profiles[dm].argmax() * header.tsamp == pytest.approx(arrival, abs=2 * header.tsamp)


def test_a_steady_tone_shows_in_every_raw_picture(tmp_path, mount):
    # It lies a quarter of the way up channel 5 of 8, and 13 dB below that channel's noise.
    voltages = writing.noise_with_tone(channels=8, samples=1 << 17, channel=5, cycles=-0.25)
    writing.write_voltages(tmp_path / "a.0000.raw", voltages, blocks=4)
    file = mount(tmp_path) / "a.0000.raw"
    assert brightness(file / "channels/0005/spectrogram.png").mean(1).argmax() == pytest.approx(396 / 4, abs=3)
    assert brightness(file / "waterfall.png").mean(0).argmax() == pytest.approx(800 * 5.25 / 8, abs=3)
    is_ink = panel(file / "bandpass.png")[..., 0] < 50
    assert is_ink[300:].any(0).argmax() == pytest.approx(800 * 5.25 / 8, abs=3)
    # The power is steady, so its line stays in the upper half of a scale that starts at 0.
    assert (panel(file / "channels/0005/plot.png").min(2) < 150).any(1).argmax() > 200


def test_a_scan_of_300_seconds_has_pictures_from_a_few_blocks(tmp_path, mount):
    size = 64 << 21
    with (tmp_path / "a.0000.raw").open("wb") as file:
        for block in range(1800):
            file.write(writing.raw_header(64, size, block))
            file.seek(size, 1)
        file.truncate()
    point = mount(tmp_path)
    for name in ("bandpass.png", "waterfall.png", "channels/0003/plot.png", "channels/0003/spectrogram.png"):
        # The caption says so.
        assert np.asarray(Image.open(point / "@all/a" / name).convert("RGB"))[30:42, 600:900].min() < 100
    assert load(point / ".gwfs/status.json")["counters"]["bytes_read"] < 400e6


def test_gaps_between_sfts_leave_no_white_lines(tmp_path, mount):
    writing.write_sfts(tmp_path / "a.sft", [START + 9000 * number for number in range(50)], 180_000, 500)
    assert (panel(mount(tmp_path) / "a.sft/channels/H1/spectrogram.png").min(2) == 255).mean() < 0.01


def test_the_loudest_trigger_is_the_brightest_dot(mount):
    table = mount(TOP / "examples/archive") / "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral"
    times, snr = np.load(table / "times.npy"), np.load(table / "columns/snr.npy")
    colours = panel(table / "plot.png")
    _, columns = np.nonzero((colours[..., 0] > 240) & (colours[..., 2] < 60))
    place = (times[snr.argmax()] - times.min()) / np.ptp(times)
    assert columns.mean() == pytest.approx(800 * (place + 0.04) / 1.08, abs=3)
