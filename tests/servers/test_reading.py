"""What real servers give equals what the disk gives, and costs only the bytes that are read."""

import errno
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import writing
from mounting import status
from serving import apache_of, caddy_of, nginx_of, rclone_of, xrootd_6_of, xrootd_of

TOP = Path(__file__).parents[2]
CORPUS = TOP.parent / "shared/corpus"
STRAIN = "@all/X-X1_DEMO/channels/X1:STRAIN/1400000000..+24"
NGINX_WORDS = {
    "nginx": "",
    "nginx with WebDAV": "dav_ext_methods PROPFIND OPTIONS;",
    "nginx without ranges": "max_ranges 0;",
}
OTHER_SERVERS = {
    "XRootD": xrootd_of,
    "XRootD 6": xrootd_6_of,
    "Apache": apache_of,
    "Apache with WebDAV": lambda folder: apache_of(folder, "Dav On"),
    "Caddy": caddy_of,
    "rclone": rclone_of,
}


@pytest.fixture(params=[*NGINX_WORDS, *OTHER_SERVERS])
def serve(request, enter):
    if request.param in OTHER_SERVERS:
        return lambda folder: enter(OTHER_SERVERS[request.param](folder))
    return lambda folder: enter(nginx_of(folder, NGINX_WORDS[request.param]))[0]


def contents(top, path=""):
    """Every file's bytes or errno. Of a long listing, only the ends are taken."""
    if path == "@info/errors.txt":
        # This is the mount's log, with the times of day and the names of the source.
        return {}
    try:
        if not (top / path).is_dir():
            # A server tells other facts of a file than a disk does, so its fingerprint is another.
            content = re.sub(rb'"fingerprint": "[0-9a-f]{16}"', b"", (top / path).read_bytes())
            # The lists of frame files hold paths in their own mount.
            return {path: content.replace(bytes(top), b"")}
        names = sorted(set(os.listdir(top / path)) - {".gwfs"})
    except OSError as error:
        return {path: error.errno}
    found = {path: names}
    is_inside_data = Path(path).name in ("channels", "blocks", "columns")
    for name in names[:2] + names[-2:] if is_inside_data else names:
        found |= contents(top, os.path.join(path, name))
    return found


def assert_same(mount, folder, url):
    local, remote = (contents(mount(source, "views=npy,tsv,refresh=never")) for source in (folder, url))
    assert len(local) > 100 and remote.keys() == local.keys()
    assert [path for path in local if remote[path] != local[path]] == []


def test_the_examples_and_fixtures_read_as_from_disk(archive, serve, mount):
    shutil.copytree(TOP / "tests/fixtures", archive / "fixtures")
    (archive / "odd name %41 &<é+").mkdir()
    (archive / "odd name %41 &<é+" / ("long:" * 20 + ".txt")).write_text("odd")
    (archive / "empty").touch()
    (archive / "empty folder").mkdir()
    url = serve(archive)
    assert_same(mount, archive, url)
    for path in (f"{STRAIN}/data.npy", "xml/psd.xml.gz/header.json", "README.txt"):
        here, there = (subprocess.check_output(["gwfs", "cat", f"{top}/{path}"], timeout=60) for top in (archive, url))
        assert here == there


@pytest.mark.skipif(not CORPUS.exists(), reason="there is no corpus beside the checkout")
def test_the_corpus_reads_as_from_disk(archive, serve, mount):
    shutil.copytree(CORPUS, archive / "corpus")
    assert_same(mount, archive / "corpus", f"{serve(archive)}/corpus/")


def test_a_replaced_file_is_estale(archive, serve, mount):
    path = archive / "plain"
    path.write_bytes(bytes(20 << 20))
    os.utime(path, (1e9, 1e9))
    point = mount(serve(archive))
    with (point / "plain").open("rb", buffering=0) as held:
        path.write_bytes(b"n" * (20 << 20))
        held.seek(15 << 20)
        if status(point)["cache"]["temporary_file_bytes"]:
            # The whole of the old version is here already.
            assert held.read(10) == bytes(10)
        else:
            with pytest.raises(OSError, match=f"Errno {errno.ESTALE}"):
                held.read(10)
    time.sleep(2)
    assert (point / "plain").read_bytes() == b"n" * (20 << 20)


@pytest.mark.parametrize("code", [429, 503])
def test_a_rate_limit_only_slows_the_reading(archive, enter, mount, code):
    url, log = enter(nginx_of(archive, f"limit_req zone=few; limit_req_status {code};"))
    assert (mount(url) / STRAIN / "data.bin").read_bytes() == (mount(archive) / STRAIN / "data.bin").read_bytes()
    assert code in [request.status for request in log.take()]


def share_fetched(log, folder):
    return sum(request.sent for request in log.take()) / sum(file.stat().st_size for file in folder.iterdir())


def test_a_band_and_a_raw_channel_cost_little_more_than_their_bytes(tmp_path, enter, mount):
    sfts, raw = tmp_path / "sfts", tmp_path / "raw"
    sfts.mkdir()
    raw.mkdir()
    for start in range(writing.START, writing.START + 18_000, 1800):
        writing.write_sfts(sfts / f"H-1_H1_1800SFT_X-{start}-1800.sft", [start], 90_000, 180_000, seed=start)
    writing.write_raw(raw / "a.0000.raw", 4, 64, 1 << 16)
    url, log = enter(nginx_of(tmp_path))
    band = np.load(mount(f"{url}/sfts/") / "@all/H1_1800SFT_X/channels/H1/102..102.1Hz/data.npy")
    assert np.array_equal(band, writing.load_sfts(sfts / "*.sft", 102, 102.1)[0])
    assert share_fetched(log, sfts) < 0.05
    assert np.load(mount(f"{url}/raw/a.0000.raw") / "channels/0017/data.npy").shape == (4 << 16, 2, 2)
    assert share_fetched(log, raw) < 0.03


def test_dask_workers_need_only_the_url(archive, enter, mount):
    url, _ = enter(nginx_of(archive))
    printed = subprocess.check_output([sys.executable, TOP / "examples/dask_rms.py", url, STRAIN], timeout=120)
    want = np.sqrt(np.mean(np.load(mount(archive) / STRAIN / "data.npy") ** 2))
    assert float(printed.split()[0]) == pytest.approx(want, rel=1e-12, abs=0)
