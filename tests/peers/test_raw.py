import astropy.units as u
import numpy as np
import pytest
import scipy.signal
import setigen.voltage as voltage
import zarr
from astropy.time import Time
from baseband import guppi
from blimpy import Waterfall
from blimpy.guppi import GuppiRaw
from mounting import load


def complex_of(parts):
    return parts[..., 0] + 1j * parts[..., 1].astype(np.float64)


@pytest.mark.parametrize("settings", [{}, {"channels_first": False}, {"directio": 1}])
def test_a_sequence_equals_baseband(tmp_path, mount, settings):
    start, paths = Time("2016-12-31T23:59:58.25"), [str(tmp_path / f"scan.{number:04}.raw") for number in range(3)]
    header = guppi.GUPPIHeader.fromvalues(
        time=start, sample_rate=512 * u.Hz, samples_per_frame=512, npol=2, nchan=4, pktsize=1024, overlap=0
    )
    header.channels_first = settings.get("channels_first", True)
    header["DIRECTIO"] = settings.get("directio", 0)
    with guppi.open(paths, "ws", header0=header, frames_per_file=2) as stream:
        stream.write(complex_of(np.random.default_rng(1).integers(-128, 128, (6 * 512, 2, 4, 2))))
    point = mount(tmp_path)
    for source, top in [(paths, point / "@all/scan"), (paths[2], point / "scan.0002.raw")]:
        with guppi.open(source, "rs") as stream:
            want, first = stream.read(), stream.start_time
        for number in range(4):
            channel = top / f"channels/{number:04}"
            assert np.array_equal(complex_of(np.load(channel / "data.npy")), want[..., number])
            assert np.array_equal(complex_of(zarr.open_array(channel / "data.zarr", mode="r")[:]), want[..., number])
            assert np.array_equal(np.fromfile(channel / "pol1/data.bin", np.complex64), want[:, 1, number])
        info = load(top / "header.json")
        assert info["utc_start"][:23] == first.isot and float(info["gps_start"]) == pytest.approx(first.gps, abs=1e-6)


@pytest.fixture(params=[(8, True), (8, False), (4, True)], ids=str)
def tone(request, tmp_path, mount):
    """A scan by setigen, and the frequency of the tone in its channel 2."""
    (bits, ascending), width = request.param, 3e9 / 64
    frequency = 6e9 + (1 if ascending else -1) * (2 + 19 / 64) * width
    antenna = voltage.Antenna(sample_rate=3e9, fch1=6e9, ascending=ascending, num_pols=2, seed=1)
    for stream in antenna.streams:
        stream.add_noise(v_mean=0, v_std=1)
        stream.add_constant_signal(f_start=frequency, drift_rate=0, level=0.2)
    backend = voltage.RawVoltageBackend(
        antenna,
        digitizer=voltage.RealQuantizer(),
        filterbank=voltage.PolyphaseFilterbank(num_taps=8, num_branches=64),
        requantizer=voltage.ComplexQuantizer(target_fwhm=4 * bits - 10, num_bits=bits),
        num_chans=4,
        block_size=2048 * 4 * bits // 2,
        blocks_per_file=4,
        num_subblocks=1,
    )
    backend.record(str(tmp_path / "tone"), num_blocks=4, length_mode="num_blocks", load_template=False, verbose=False)
    return mount(tmp_path) / "tone.0000.raw", frequency


def test_a_tone_lies_where_info_json_and_the_spectrum_say(tone):
    top, frequency = tone
    info, signal = load(top / "channels/0002/info.json"), np.load(top / "channels/0002/pol0/data.npy")
    cycles = np.fft.fftfreq(signal.size)[np.abs(np.fft.fft(signal)).argmax()]
    assert info["centre_frequency"] + cycles * info["bandwidth"] == pytest.approx(frequency, abs=1)

    sky, asd = np.loadtxt(top / "channels/0002/pol0/asd.txt", unpack=True)
    settings = load(top / "channels/0002/pol0/info.json")["asd"]
    del settings["method"]
    baseband, power = scipy.signal.welch(signal.astype(complex), info["sample_rate"], **settings)
    order = np.argsort(baseband * np.sign(info["bandwidth"]))
    assert sky[asd.argmax()] == pytest.approx(frequency, abs=1)
    np.testing.assert_allclose(asd[sky.argsort()], np.sqrt(power[order]), rtol=1e-6)


@pytest.mark.parametrize(("length", "summed"), [(64, 8), (15, 3)])
def test_blimpy_opens_a_filterbank_that_equals_numpy(tone, length, summed):
    top, frequency = tone
    # rawspec widens 4 bits to 8, and so divides both by 127.
    signal = np.array([complex_of(np.load(top / f"channels/{number:04}/data.npy")) for number in range(4)]) / 127
    spectra = signal.shape[1] // length // summed
    parts = signal[:, : spectra * summed * length].reshape(4, spectra, summed, length, 2)
    power = np.fft.fftshift((np.abs(np.fft.fft(parts, axis=3)) ** 2).sum(axis=(2, 4)), axes=2)
    scan = Waterfall(str(top / f"filterbank/f{length}-i{summed}.fil"))
    np.testing.assert_allclose(scan.data[:, 0], power.transpose(1, 0, 2).reshape(spectra, -1), rtol=1e-4)
    found = scan.get_freqs()[scan.data.sum(axis=(0, 1)).argmax()]
    assert abs(found - frequency / 1e6) < abs(scan.header["foff"]) * (1e-6 if length == 64 else 0.5)
    alone = Waterfall(str(top / f"channels/0002/filterbank/f{length}-i{summed}.fil"))
    assert np.array_equal(alone.data, scan.data[..., 2 * length : 3 * length])


def test_blimpy_reads_a_native_file(tone):
    top, _ = tone
    for series in top / "channels/0002", top / "channels/0001/+0.00001..+0.0001":
        (native,) = series.glob("*.raw")
        reader, info = GuppiRaw(str(native)), load(series / "info.json")
        blocks = [reader.read_next_data_block_int8() for _ in range(reader.n_blocks)]
        values = np.concatenate([np.stack([x[0], y[0]], axis=1) for _, x, y in blocks])
        assert np.array_equal(values, np.load(series / "data.npy"))
        header = blocks[0][0]
        assert header["OBSNCHAN"] == 1 and header["OBSFREQ"] * 1e6 == pytest.approx(info["centre_frequency"], abs=1e-3)
        assert header["OBSBW"] * 1e6 == pytest.approx(info["bandwidth"])
