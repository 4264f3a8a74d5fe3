"""The fsspec filesystem against fsspec's own contract."""

import errno
import os
import pickle
from datetime import UTC, datetime
from pathlib import Path

import fsspec
import pytest
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem
from fsspec.tests import abstract

EXAMPLE = Path(__file__).parents[2] / "examples/archive"
STRAIN = "@all/X-X1_DEMO/channels/X1:STRAIN"


def scenario(name):
    """fsspec would write its scenario through the filesystem under test. This writes it to the source."""

    @pytest.fixture
    def fixture(self, source, fs_join):
        return getattr(self, name)(DirFileSystem(str(source), LocalFileSystem(auto_mkdir=True)), fs_join, "top")

    return fixture


class TestGet(abstract.AbstractGetTests, abstract.AbstractFixtures):
    fs_bulk_operations_scenario_0 = scenario("_bulk_operations_scenario_0")
    fs_glob_edge_cases_files = scenario("_glob_edge_cases_files")
    fs_dir_and_file_with_same_name_prefix = scenario("_dir_and_file_with_same_name_prefix")
    fs_10_files_with_hashed_names = scenario("_10_files_with_hashed_names")

    @pytest.fixture
    def source(self, tmp_path_factory):
        return tmp_path_factory.mktemp("source")

    def test_get_directory_recursive(self, fs, source, fs_join, local_fs, local_join, local_target, monkeypatch):
        """This test of fsspec's writes its own files."""
        writer = DirFileSystem(str(source), LocalFileSystem(auto_mkdir=True))
        monkeypatch.setattr(fs, "mkdir", writer.mkdir)
        monkeypatch.setattr(fs, "touch", writer.touch)
        super().test_get_directory_recursive(fs, fs_join, "top", local_fs, local_join, local_target)

    @pytest.fixture
    def fs(self, source):
        return fsspec.filesystem("gwfs", source=source, refresh=0)


@pytest.fixture
def files():
    return fsspec.filesystem("gwfs", source=EXAMPLE)


def test_a_relative_source_is_that_of_the_working_directory_now(tmp_path, monkeypatch):
    for name in ["first", "second"]:
        (tmp_path / name / "src").mkdir(parents=True)
        (tmp_path / name / "src/x").write_text(name)
        monkeypatch.chdir(tmp_path / name)
        with fsspec.open("gwfs://x", "rt", source="src") as file:
            assert file.read() == name
    files = fsspec.filesystem("gwfs", source="src", views=["bin", "npy"], raw_real=True)
    assert files is type(files)("src", views=["bin", "npy"], raw_real=True)
    monkeypatch.chdir("/")
    assert pickle.loads(pickle.dumps(files)).cat("x") == files.from_json(files.to_json()).cat("x") == b"second"


def test_blocks_times_and_caches(files, tmp_path):
    text = (EXAMPLE / "README.txt").read_bytes()
    assert files.read_block("README.txt", 3, 20) == text[3:23]
    assert files.read_block("README.txt", 0, 1, delimiter=b"\n") == text.splitlines(keepends=True)[0]
    assert files.modified("README.txt") == datetime.fromtimestamp(os.stat(EXAMPLE / "README.txt").st_mtime, UTC)
    name = "frames/X-X1_DEMO-1400000000-8.gwf"
    for cache in ["blockcache", "filecache", "simplecache"]:
        options = {"gwfs": {"source": EXAMPLE}, cache: {"cache_storage": str(tmp_path / cache)}}
        for _ in range(2):
            with fsspec.open(f"{cache}::gwfs://@files/{name}", **options) as file:
                file.seek(1000)
                assert file.read() == (EXAMPLE / name).read_bytes()[1000:]


@pytest.mark.parametrize(
    "call",
    ["mkdir new", "makedirs new", "mkdirs new", "rmdir frames", "rm README.txt", "touch new", "cp README.txt new"]
    + ["mv README.txt new", "pipe_file new text", f"put_file {__file__} new"],
)
def test_every_write_is_erofs(files, call):
    method, *arguments = call.split()
    with pytest.raises(OSError) as raised:
        getattr(files, method)(*arguments)
    assert raised.value.errno == errno.EROFS


def test_a_pattern_of_channels_is_no_glob(files):
    group = f"{STRAIN}/with=X1:*/trend=1/1400000002..+4"
    want = files.tree.read(f"{group}/data.txt")
    assert files.cat(f"{group}/data.txt") == want
    with fsspec.open(f"gwfs://{group}/data.txt", source=EXAMPLE) as file:
        assert file.read() == want
    assert files.glob(f"{group}/data.tx?") == [f"{group}/data.txt"]
    assert files.glob(f"{group}/absent") == []
