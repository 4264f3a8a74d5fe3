import subprocess

import lal
import lalframe
import numpy as np
import pytest
import writing
from mounting import load
from writing import START, load_sfts


def run(*command, **settings):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, timeout=120, **settings)


def nanoseconds(series):
    return sorted({int(time.replace(".", "")) for time in np.loadtxt(series / "data.txt", str, usecols=0)})


@pytest.fixture
def archive(tmp_path):
    """Two times by two adjacent bands."""
    (folder := tmp_path / "source").mkdir()
    for seed, (first, hertz) in enumerate([(0, 100), (0, 101), (9000, 100), (9000, 101)]):
        starts = [lal.LIGOTimeGPS(START + first + 1800 * number, 5) for number in range(3)]
        name = f"H-3_H1_1800SFT_NBF0{hertz}Hz0W0001Hz0-{START + first}-5401.sft"
        writing.write_sfts(folder / name, starts, 1800 * hertz, 1800, seed=seed)
    return folder


def test_files_and_their_join_equal_lal(archive, mount):
    point = mount(archive)
    sources = [(path, point / path.name) for path in archive.iterdir()]
    for pattern, top in [*sources, (archive / "*.sft", point / "@all/H1_1800SFT")]:
        values, starts, f0 = load_sfts(pattern)
        assert np.array_equal(np.load(top / "channels/H1/data.npy"), values)
        assert (nanoseconds(top / "channels/H1"), load(top / "channels/H1/info.json")["f0"]) == (starts, f0)


def test_a_band_has_the_bins_that_lal_picks(archive, mount):
    channel, random = mount(archive) / "@all/H1_1800SFT/channels/H1", np.random.default_rng(1)
    for places in (1, 2, 3, 7) * 15:
        low = round(random.uniform(100, 101.4), places)
        high = round(low + random.uniform(0.1, 0.5), places)
        values, _, f0 = load_sfts(archive / "*.sft", low, high)
        assert np.array_equal(np.load(channel / f"{low}..{high}Hz/data.npy"), values), (low, high)
        assert load(channel / f"{low}..{high}Hz/info.json")["f0"] == pytest.approx(f0, abs=1e-9)


@pytest.mark.parametrize("description", ["", "_S5_old", "_O4SIM+R1+CSTRAIN+WTKEY5"])
def test_lal_takes_a_native_file(archive, tmp_path, mount, description):
    for path in list(archive.iterdir()):
        path.rename(path.with_name(path.name.replace("SFT", f"SFT{description}")))
    (native,) = mount(archive).glob(f"@all/H1_1800SFT{description}/channels/H1/100.5..101.25Hz/*.sft")
    assert "not a valid" not in run("lalpulsar_SFTvalidate", native).stderr
    got, want = load_sfts(native), load_sfts(archive / "*.sft", 100.5, 101.25)
    assert np.array_equal(got[0], want[0]) and got[1:] == want[1:]
    (split := tmp_path / "split").mkdir()
    run("lalpulsar_splitSFTs", "-fs", 100.5, "-fe", 101, "-fb", 0.5, "-n", split, "--", native)
    assert np.array_equal(load_sfts(split / "*.sft")[0], load_sfts(archive / "*.sft", 100.5, 101)[0])


def test_the_spectrum_recovers_the_noise_that_makesfts_was_given(tmp_path, mount):
    level, rate, epoch = 3e-23, 1024, lal.LIGOTimeGPS(START)
    series = lal.CreateREAL8TimeSeries("H1:SIM", epoch, 0, 1 / rate, lal.StrainUnit, 512 * rate)
    series.data.data = level * np.sqrt(rate / 2) * np.random.default_rng(2).standard_normal(512 * rate)
    frame = lalframe.FrameNew(epoch, 512, "H1", 0, 0, 0)
    lalframe.FrameAddREAL8TimeSeriesProcData(frame, series)
    lalframe.FrameWrite(frame, str(path := tmp_path / f"H-SIM-{START}-512.gwf"))
    (tmp_path / "frames.lcf").write_text(f"H SIM {START} 512 file://localhost{path}\n")
    settings = f"--gps-start-time={START} --gps-end-time={START + 512} --sft-duration=16 --start-freq=100 --band=200"
    settings += " --frame-cache=frames.lcf --channel-name=H1:SIM --high-pass-freq=7 --window-type=hann"
    run("lalpulsar_MakeSFTs", *settings.split(), "--sft-write-path=.", "--observing-run=0", cwd=tmp_path)
    (spectrum,) = mount(tmp_path).glob("@all/H1_16SFT*/channels/H1/asd.txt")
    frequency, asd = np.loadtxt(spectrum, unpack=True)
    assert frequency[0] == 100 and np.sqrt(np.mean(asd**2)) == pytest.approx(level, rel=0.01, abs=0)
