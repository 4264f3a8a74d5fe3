"""The corpus of real files, with a saved index that is cold, warm and damaged."""

import hashlib
import random
import subprocess
from pathlib import Path
from shutil import which

import pytest
from mounting import mounted, status

SHARED = Path(__file__).resolve().parents[3] / "shared"
TOLD = {"info.json", "segments.txt", "files.txt", "errors.txt", "data.bin", "data.tsv"}
ENTRIES = 12


def answers(folder, depth):
    """A digest or an error number for the files of the first few entries at each level."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        yield folder.name, error.errno
        return
    for path in (entry for entry in entries if entry.name in TOLD):
        try:
            with path.open("rb") as file:
                yield path.name, hashlib.sha256(file.read(1 << 20)).hexdigest()
        except OSError as error:
            yield path.name, error.errno
    below = [entry for entry in entries if "." not in entry.name or ".." in entry.name or ":" in entry.name]
    for entry in below[: ENTRIES if depth < 4 else None] if depth else []:
        yield from answers(entry, depth - 1)


def joins(source):
    with mounted(source) as point:
        return list(answers(point / "@all", 4)), status(point)


def harm(index):
    database = index / "gwfs-index.sqlite"
    stored, chance = bytearray(database.read_bytes()), random.Random(1)
    for _ in range(len(stored) // 2000):
        stored[chance.randrange(4096, len(stored))] ^= 1 << chance.randrange(8)
    database.write_bytes(stored)


@pytest.mark.skipif(not SHARED.exists(), reason="there is no corpus beside the checkout")
@pytest.mark.parametrize("kind", ["frame", "sft", "raw", "ligolw"])
def test_the_corpus_is_the_same_in_each_state_of_the_index(kind, tmp_path, monkeypatch):
    source, index = SHARED / "corpus" / kind, tmp_path / "index"
    want, plain = joins(source)
    assert want
    monkeypatch.setenv("GWFS_INDEX", str(index))

    def fill():
        subprocess.run(["gwfs", "index", source], check=True, capture_output=True, timeout=120)

    for prepare in [lambda: None, fill, lambda: harm(index)]:
        prepare()
        found, told = joins(source)
        assert found == want
        if prepare is fill:
            assert told["counters"]["bytes_read"] <= plain["counters"]["bytes_read"]
            assert "the index in" not in str(told["recent_errors"])
        subprocess.run([SHARED / "check-corpus", which("gwfs"), kind], check=True, capture_output=True, timeout=300)
