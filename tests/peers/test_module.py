"""The Python module and its fsspec filesystem, from the wheel. Nothing here is mounted."""

import errno
import json
import multiprocessing
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import fsspec
import gwframe
import gwfs
import h5py
import numpy as np
import pandas as pd
import pytest
import writing
import zarr
from serving import nginx_of
from writing import START

EXAMPLE = Path(__file__).parents[2] / "examples/archive"
SERIES = f"@all/X-T/channels/X1:A/{START}..+128"
TRIGGERS = "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral"
# It is a small array, and would take hours.
ENDLESS = f"{SERIES}/resample=268435456/resample=137438953472/trend=1e8"


def write(folder, number, seed):
    values, start = np.random.default_rng(seed).random(1 << 20), START + 64 * number
    path = folder / f"X-T-{start}-64.gwf"
    writing.write_frames(path, [start], 64, lambda _: [("X1:A", values, 16384, "proc")])
    os.utime(path, (0, 1e9 + seed))
    return gwframe.read(path, "X1:A").array


@pytest.fixture
def archive(tmp_path):
    folder = tmp_path / "archive"
    return folder, np.concatenate([write(folder, number, number) for number in range(2)])


def python(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def test_each_method_gives_what_gwframe_reads(archive):
    folder, want = archive
    tree = gwfs.open(folder, cache_size="64M", views=["bin", "npy"], remote=False)
    values = tree.array(SERIES)
    assert np.array_equal(values, want) and values.dtype == want.dtype and values.flags.writeable
    assert tree.read(f"{SERIES}/data.bin") == want.tobytes()
    assert tree.info(SERIES)["sample_rate"] == 16384
    assert "data.bin" in tree.list(SERIES) and "data.txt" not in tree.list(SERIES) and "@all" in tree.list()
    assert tree.stat(Path(SERIES, "data.bin")).size == want.nbytes and tree.stat("@all").is_dir
    header = tree.stat(f"X-T-{START}-64.gwf/header.json")
    assert (header.is_dir, header.mtime, header.mode & 0o622) == (False, 1e9, 0o400)
    with tree.file(f"{SERIES}/data.bin") as file:
        assert file.seek(-16, os.SEEK_END) == want.nbytes - 16 and file.read(99) == want[-2:].tobytes()
        assert file.seek(8) == 8 and file.read() == want[1:].tobytes() and file.read(1) == b""
    with tree.file(f"{SERIES}/data.txt") as file:
        assert [float(word) for word in next(file).split()] == [START, want[0]]
    with pytest.raises(ValueError, match="closed"):
        file.read(1)


def test_a_file_decodes_only_what_is_read(archive):
    folder, _ = archive
    tree = gwfs.open(folder)
    tree.file(f"{SERIES}/data.bin").read(8)
    read = json.loads(tree.read(".gwfs/status.json"))["counters"]["bytes_read"]
    assert read < 0.6 * sum(path.stat().st_size for path in folder.iterdir())


def test_a_plain_npy_file_is_read_as_numpy_reads_it_or_refused(tmp_path):
    for values in [np.arange(6, dtype=">i2").reshape(2, 3).T, np.zeros((0, 2)), np.array(1j)]:
        np.save(tmp_path / "a.npy", values)
        assert np.array_equal(gwfs.open(tmp_path).array("a.npy"), values)
    (tmp_path / "short.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-1])
    np.save(tmp_path / "objects.npy", np.array([None]))
    (tmp_path / "text").write_text("not an array")
    for name, cause in [("short.npy", "shorter"), ("objects.npy", "pickled"), ("text", "neither")]:
        with pytest.raises(OSError, match=cause):
            gwfs.open(tmp_path).array(name)


def table_file(folder, columns, rows):
    declared = "".join(f'<Column Name="{name}" Type="{kind}"/>' for name, kind in columns)
    stream = f'<Stream Name="t:table" Type="Local" Delimiter=",">{rows}</Stream>'
    (folder / "t.xml").write_text(
        f'<?xml version="1.0"?><LIGO_LW><Table Name="t:table">{declared}{stream}</Table></LIGO_LW>'
    )
    return gwfs.open(folder / "t.xml")


def test_a_table_keeps_nulls_empty_text_large_integers_and_repeated_names(tmp_path):
    columns = [("id", "int_8s"), ("text", "lstring"), ("x", "real_4"), ("x", "int_2s"), ("blob", "blob")]
    rows = f'{2**62 + 1},"a\tb",1.5,1,"AAE=",\n,"",,2,,\n3,,2.5,3,"/w=="'
    found = table_file(tmp_path, columns, rows).table("tables/t")
    assert list(found) == ["id", "text", "x", "x~2", "blob"]
    assert list(found["text"]) == ["a\tb", "", None] and list(found["blob"]) == [b"\0\1", None, b"\xff"]
    assert found["x"].dtype == "f4" and np.array_equal(found["x"], [1.5, np.nan, 2.5], equal_nan=True)
    assert found["x~2"].dtype == "i2" and list(found["x~2"]) == [1, 2, 3]
    assert list(pd.DataFrame(found)["id"]) == [2**62 + 1, None, 3]
    with pytest.raises(OSError, match="oops"):
        table_file(tmp_path, [("x", "real_8")], "1,oops").table("tables/t")


def test_a_table_of_many_chunks_a_join_and_a_cut(tmp_path):
    rows = ",\n".join(f'{row},"{row}"' for row in range(300_000))
    found = table_file(tmp_path, [("n", "int_4s"), ("text", "lstring")], rows).table("tables/t")
    assert np.array_equal(found["n"], np.arange(300_000)) and list(found["text"]) == list(map(str, range(300_000)))
    tree = gwfs.open(EXAMPLE)
    pinned = f"fingerprint={tree.info(TRIGGERS)['fingerprint']}"
    for path in (f"{TRIGGERS}/{name}" for name in ("", "snr=8..", "snr=1000..", "1400000010..+8", pinned)):
        options = {"sep": "\t", "storage_options": {"source": EXAMPLE}, "dtype": {"snr": "f4", "mchirp": "f4"}}
        by_pandas = pd.read_csv(f"gwfs://{Path(path)}/data.tsv", **options)
        assert pd.DataFrame(tree.table(path)).to_dict("list") == by_pandas.to_dict("list")


def test_a_failure_is_the_matching_oserror_with_its_cause(archive):
    folder, _ = archive
    damaged = folder / f"X-T-{START + 64}-64.gwf"
    with damaged.open("r+b") as file:
        file.seek(1 << 20)
        file.write(b"damage")
    tree = gwfs.open(folder)
    for call, number, cause in [
        (lambda: tree.array("@all/X-T/channels/X1:B"), errno.ENOENT, "X1:A"),
        (lambda: tree.array(f"{SERIES}/{START + 500}..+1"), errno.ENODATA, str(START + 500)),
        (lambda: tree.array(SERIES), errno.EIO, damaged.name),
        (lambda: tree.read("@all"), errno.EISDIR, "directory"),
        (lambda: tree.list(f"{SERIES}/data.bin"), errno.ENOTDIR, "directory"),
        (lambda: tree.table(SERIES), errno.EINVAL, "not a table"),
        (lambda: gwfs.open(folder / "absent"), errno.ENOENT, "absent"),
        (lambda: gwfs.open(folder, cache_sise="1G"), errno.EINVAL, "cache-sise"),
        (lambda: fsspec.filesystem("gwfs", source=folder).open("new", "wb"), errno.EROFS, "read-only"),
        (lambda: fsspec.filesystem("gwfs", source=folder).exists(f"{SERIES}/{START + 500}.."), errno.ENODATA, ""),
    ]:
        with pytest.raises(OSError, match=cause or None) as raised:
            call()
        assert raised.value.errno == number and type(raised.value) is type(OSError(number, ""))
    with pytest.warns(UserWarning, match="cache-size"):
        gwfs.open(folder, cache_size=512)


def test_other_threads_run_meanwhile_and_ctrl_c_stops_the_work(archive):
    tree = gwfs.open(archive[0])
    # This thread can send the signal only if the GIL is free.
    keyboard = threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT])
    before, earlier_handler = time.monotonic(), signal.signal(signal.SIGINT, signal.default_int_handler)
    keyboard.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            tree.array(ENDLESS)
    finally:
        keyboard.cancel()
        signal.signal(signal.SIGINT, earlier_handler)
    assert time.monotonic() - before < 5
    used = time.process_time()
    time.sleep(0.5)
    assert time.process_time() - used < 0.2
    assert np.array_equal(tree.array(SERIES), archive[1])


def test_threads_share_a_tree(archive):
    tree = gwfs.open(archive[0], cache_size="16M")
    with ThreadPoolExecutor(8) as pool:
        parts = pool.map(tree.array, [f"{SERIES}/+{second}..+2" for second in range(0, 128, 2)])
    assert np.array_equal(np.concatenate(list(parts)), archive[1])


def test_a_pickle_opens_in_another_process_and_folder(archive, monkeypatch):
    folder, want = archive
    monkeypatch.chdir(folder.parent)
    pickled = pickle.dumps((gwfs.open("archive", views="bin"), fsspec.filesystem("gwfs", source="archive")))
    monkeypatch.chdir("/")
    code = f"""if True:
        import pickle
        (tree, files), (again, _) = pickle.loads({pickled!r}), pickle.loads({pickled!r})
        print(tree.array({SERIES!r})[-1], "data.npy" in tree.list({SERIES!r}), tree is again, files.isdir("@all"))
    """
    assert python(code) == f"{want[-1]} False True True\n"


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("by_url", [False, True])
def test_a_tree_that_has_been_used_survives_fork(archive, tmp_path, monkeypatch, by_url):
    folder, want = archive
    monkeypatch.setenv("no_proxy", "*")
    forking = multiprocessing.get_context("fork")
    with nginx_of(folder) as (url, _):
        tree = gwfs.open(f"{url}/" if by_url else folder, index=tmp_path / "index")

        def in_child():
            assert np.array_equal(tree.array(SERIES), want)
            with pytest.raises(OSError, match="before the process forked"):
                file.read(1)
            assert json.loads(tree.read(".gwfs/status.json"))["errors"] == 0

        for second in range(3):
            file = tree.file(f"{SERIES}/data.bin")
            assert np.array_equal(tree.array(f"{SERIES}/+{second}..+1"), want[16384 * second :][:16384])
            children = [forking.Process(target=in_child, daemon=True) for _ in range(3)]
            for child in children:
                child.start()
            for child in children:
                child.join(30)
            assert [child.exitcode for child in children] == [0, 0, 0]
            assert file.read() == want.tobytes()


def test_it_changes_nothing_of_its_process_and_saves_its_index_at_the_end(archive, tmp_path):
    code = f"""if True:
        import os, resource, sys, numpy
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 4096))
        def state():
            # glibc keeps signals 32 and 33 for its threads.
            masks = [line.split() for line in open("/proc/self/status") if line.startswith(("SigB", "SigI", "SigC"))]
            return [int(mask, 16) & ~(3 << 31) for _, mask in masks], open("/proc/self/limits").read(), dict(os.environ)
        before = state()
        import gwfs
        tree = gwfs.open(sys.argv[1], index=sys.argv[2])
        tree.array({SERIES!r})
        assert state() == before
    """
    python(code, archive[0], tmp_path / "index")
    database = sqlite3.connect(tmp_path / "index/gwfs-index.sqlite")
    assert database.execute("SELECT count(*) FROM facts WHERE topic = 'frames'").fetchone() == (2,)


def test_zarr_dask_and_h5py_read_through_fsspec(archive):
    folder, want = archive
    options = {"source": str(folder), "cache_size": "64M"}
    array = zarr.open_array(f"gwfs://{SERIES}/data.zarr", mode="r", storage_options=options)
    assert np.array_equal(array[:], want) and array.attrs["sample_rate"] == 16384
    lazy = dask.array.from_zarr(f"gwfs://{SERIES}/data.zarr", storage_options=options)
    assert np.array_equal(lazy.compute(), want)
    with fsspec.open(f"gwfs://{SERIES}/data.h5", **options) as file, h5py.File(file) as opened:
        assert np.array_equal(opened["X1:A"][5:-5], want[5:-5])
    files = fsspec.filesystem("gwfs", **options)
    assert files.glob("/*.gwf") == sorted(path.name for path in folder.iterdir())
    assert files.cat_file(f"{SERIES}/data.bin", 8, -8) == want[1:-1].tobytes()
    assert files.ls(f"{SERIES}/data.bin")[0]["size"] == want.nbytes and not files.exists("absent")


def delete_all(folder):
    for path in folder.rglob("*.gwf"):
        path.unlink()


@pytest.mark.parametrize("change", [lambda folder: write(folder, 1, 5), delete_all])
def test_zarr_fails_on_a_fingerprint_that_is_gone_and_does_not_fill_in(archive, change):
    folder, want = archive
    fingerprint = gwfs.open(folder).info(SERIES)["fingerprint"]
    url = f"gwfs://{SERIES}/fingerprint={fingerprint}/data.zarr"
    array = zarr.open_array(url, mode="r", storage_options={"source": str(folder), "refresh": 0.1})
    assert array[0] == want[0]
    change(folder)
    time.sleep(1)
    with pytest.raises(OSError) as raised:
        array[-1]
    assert raised.value.errno == errno.ESTALE


def test_an_axis_has_the_times_or_frequencies_of_its_array():
    tree, strain = gwfs.open(EXAMPLE), "@all/X-X1_DEMO/channels/X1:STRAIN"
    sweep = "xml/swept_sine.xml/channels/X1:PENDULUM_OUT/transfer_vs_X1:PENDULUM_EXC"
    two_runs = f"{strain}/during=@segments%2Fscience.txt"
    for path in [two_runs, f"{strain}/asd=1/30..40Hz", f"{strain}/with=X1:LOCKED/trend=1/mean", sweep]:
        in_text = np.loadtxt(tree.file(f"{path}/data.txt"), usecols=0)
        assert np.allclose(tree.axis(path), in_text, rtol=0, atol=3e-7), path
    assert np.array_equal(tree.axis(f"{strain}/1400000016+-1/data.npy"), 1400000015 + np.arange(4096) / 2048)
    sfts = "@all/X1_1800SFT_demo/channels/X1"
    assert np.array_equal(tree.axis(sfts), np.loadtxt(tree.file(f"{sfts}/timestamps.txt"), usecols=0))
    assert np.allclose(tree.axis(sfts, 1), 100 + np.arange(720) / 1800)
    for path, number in [(two_runs, 1), (two_runs, -1), (f"{TRIGGERS}/times.npy", 0)]:
        with pytest.raises(OSError, match="not a series that has an axis"):
            tree.axis(path, number)


@pytest.mark.filterwarnings("error")
def test_what_is_left_out_or_spliced_gives_a_warning(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    vetoes = tmp_path / "segments/vetoes.xml"
    vetoes.write_text(vetoes.read_text().replace("0,1400000000,0,1400000040,0", "0,1400000000,0,1400000010,0"))
    tree, strain = gwfs.open(tmp_path), "@all/X-X1_DEMO/channels/X1:STRAIN"
    cut = "outside=X1:WINDY:1@segments%2Fvetoes.xml"
    with pytest.warns(UserWarning, match="splices 2 runs") as told:
        tree.array(f"{strain}/during=@segments%2Fscience.txt")
    assert told[0].filename == __file__
    with pytest.warns(UserWarning, match="rows are left out"):
        tree.table(f"{TRIGGERS}/{cut}")
    unknown = f"{strain}/1400000007..+8/{cut}"
    for read in [tree.array, tree.read, tree.file, fsspec.filesystem("gwfs", source=tmp_path).cat_file]:
        with pytest.warns(UserWarning, match="unknown whether the segments hold from 1400000010 to 1400000015"):
            read(f"{unknown}/data.npy")
    assert tree.info(unknown)["unknown_times"]["seconds"] == 5
    tree.array(f"{strain}/+0..+40.padded")
    tree.table(f"{TRIGGERS}/{cut}=active")
