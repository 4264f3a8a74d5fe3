"""Pictures and whitening beside glitches and lock losses in real noise, against gwpy and bilby."""

import bilby
import numpy as np
import pytest
import writing
from gwpy.timeseries import TimeSeries
from test_steps import GW150914, assert_scan_as_by_gwpy, brightness

pytestmark = pytest.mark.skipif(not GW150914.exists(), reason="there is no corpus beside the checkout")

FIRST, SHOWN, SECONDS = 1126259446, 1126259461, 3.5
PICTURE = f"{SHOWN}..+{SECONDS}/spectrogram.png"


@pytest.fixture(scope="module")
def strain():
    return TimeSeries.read(GW150914, "H1:LOSC-STRAIN")


def events(strain):
    """The strain with one event, by name. Each lies 1.8 s outside the picture."""
    values, times = strain.value, FIRST + np.arange(len(strain)) / 4096
    before, after = SHOWN - 1.8, SHOWN + SECONDS + 1.8

    def glitch(at, height):
        return values + height * np.exp(-(((times - at) / 0.002) ** 2))

    return {
        "GLITCH_AFTER": glitch(after, 1e-17),
        "GLITCH_BEFORE": glitch(before, 1e-9),
        "LOSS_AFTER": values * np.where(times >= after, 1e4, 1),
        "LOSS_BEFORE": values * np.where(times < before, 1e4, 1),
        "DARK_AFTER": np.where(times >= after, 1e-26 * np.random.default_rng(1).standard_normal(len(times)), values),
    }


def test_an_event_outside_a_picture_leaves_it_as_gwpy_draws_the_clean_data(tmp_path, mount, strain):
    cases = events(strain) | {"CLEAN": strain.value}
    channels = [(name, values, 4096, "proc") for name, values in cases.items()]
    writing.write_frames(tmp_path / "a.gwf", [FIRST], 32, lambda _: channels)
    point = mount(tmp_path) / "a.gwf/channels"
    clean = brightness(point / "CLEAN" / PICTURE)
    for name in cases:
        picture = brightness(point / name / PICTURE)
        assert np.corrcoef(picture.ravel(), clean.ravel())[0, 1] > 0.9, name
        assert picture.mean() == pytest.approx(clean.mean(), rel=0.2), name
        assert_scan_as_by_gwpy(point / name, strain, SHOWN, SECONDS)


def test_bilby_whitens_its_data_by_an_asd_with_its_own_window(mount, strain):
    channel = mount(GW150914) / "channels/H1:LOSC-STRAIN"
    detector = bilby.gw.detector.get_empty_interferometer("H1")
    detector.set_strain_data_from_gwpy_timeseries(strain.crop(FIRST + 4, FIRST + 8))

    def deviation(**psd):
        detector.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(**psd)
        return detector.whitened_time_domain_strain.std()

    by_gwpy = strain.psd(4, 2, window=("tukey", 0.1), method="median")
    wanted = deviation(frequency_array=by_gwpy.frequencies.value, psd_array=by_gwpy.value)
    assert deviation(asd_file=str(channel / "asd=4,tukey=0.1/data.txt")) == pytest.approx(wanted, rel=1e-6)
    assert deviation(asd_file=str(channel / "asd=4/data.txt")) > 1.2 * wanted
