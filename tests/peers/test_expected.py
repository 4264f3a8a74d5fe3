"""Works out the hashes in tests/fixtures/expected.json again, without gwfs.

Frames, SFTs and documents are read with the reference libraries. RAW files are read with the decoder below,
written from the format's description, because each library reads only some of their layouts.
"""

import base64
import ctypes
import hashlib
import io
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import gwframe
import lalpulsar
import numpy as np
import pytest
from igwn_ligolw import ligolw, utils

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


def entries(format, key, but=()):
    names = [name for name, want in EXPECTED.items() if name.startswith(format) and want.get(key)]
    assert set(but) <= {Path(name).name for name in names}
    return [name for name in names if Path(name).name not in but]


def sha(values):
    values = np.ascontiguousarray(values)
    return hashlib.sha256(values.astype(values.dtype.newbyteorder("<")).tobytes()).hexdigest()


class FrVect(ctypes.Structure):
    """The first fields of FrameL's vector."""

    _fields_ = (
        ("class_and_name", ctypes.c_void_p * 2),
        ("compress_and_type", ctypes.c_uint16 * 2),
        ("nData", ctypes.c_int64),
        ("nBytes", ctypes.c_int64),
        ("data", ctypes.c_void_p),
    )


def find_serial(framel):
    """FrameL finds only the FrSerData. Its vector is the pointer after its class and name."""
    framel.FrSerDataFind.restype = ctypes.POINTER(ctypes.POINTER(FrVect) * 3)
    return lambda frame, name: framel.FrSerDataFind(frame, name, None).contents[2]


def read_with_framel(path, kind, channel):
    """The channel's bytes in every frame, in file order. The lalsuite wheel carries FrameL."""
    (library,) = Path(lalpulsar.__file__).parents[1].glob("lalsuite.libs/libframel*")
    framel = ctypes.CDLL(str(library))
    find = getattr(framel, f"FrameFind{kind.title()}Vect") if kind != "ser" else find_serial(framel)
    framel.FrFileINew.restype = framel.FrameRead.restype = ctypes.c_void_p
    find.restype = ctypes.POINTER(FrVect)
    file, data = ctypes.c_void_p(framel.FrFileINew(bytes(path))), b""
    while frame := framel.FrameRead(file):
        if vector := find(ctypes.c_void_p(frame), channel.encode()):
            data += ctypes.string_at(vector.contents.data, vector.contents.nBytes)
    framel.FrFileIEnd(file)
    return data


@pytest.mark.parametrize("name", entries("frame", "channels"))
def test_frames(name):
    for want in EXPECTED[name]["channels"]:
        if "gwframe" in EXPECTED[name]["reader"]:
            data = gwframe.read(FIXTURES / name, want["name"]).array.tobytes()
        else:
            data = read_with_framel(FIXTURES / name, want["kind"], want["name"])
        assert hashlib.sha256(data).hexdigest() == want["sha256"], want["name"]


# Today's lalpulsar reads no version 1 file.
@pytest.mark.parametrize("name", entries("sft", "sha256", but=["v1_merged.sft"]))
def test_sfts(name):
    catalog = lalpulsar.SFTdataFind(str(FIXTURES / name), None)
    sfts = lalpulsar.LoadSFTs(catalog, -1, -1)
    blocks = np.array([sft.data.data for sft in sfts.data])
    for series, want in EXPECTED[name]["sha256"].items():
        kind, number = series.split("/")
        assert sha(blocks[int(number)] if kind == "blocks" else blocks) == want, series


def raw_blocks(data, options):
    """Yields the cards of each whole block, and its values as (channel, time, polarisation, part)."""
    # A header is found by its run of cards, so that no rule for padding between blocks is needed.
    headers = re.compile(rb"(?:[A-Z_][A-Z0-9_ -]{7}[ -~]{72})+?END {77}")
    at = 0
    while header := headers.search(data, at):
        lines = re.findall(".{80}", header[0].decode())
        cards = {line[:8].strip(): line[9:].split("/")[0].strip(" '") for line in lines}
        size, channels, bits = (int(float(cards.get(key, 8))) for key in ("BLOCSIZE", "OBSNCHAN", "NBITS"))
        start = header.end()
        if int(cards.get("DIRECTIO", 0)):
            start += -(start if "by-offset" in options else len(header[0])) % 512
        at = start + size
        if at > len(data):
            return
        values = np.frombuffer(data[start:at], "<i2" if bits == 16 else "i1")
        if bits == 4:
            values = np.stack([values >> 4, (values << 4) >> 4], axis=1)
        if bits == 2:
            shifts = np.array([6, 4, 2, 0] if "raw-2bit=high" in options else [0, 2, 4, 6], "i1")
            values = 3 - 2 * (values[:, None] >> shifts & 3)
        point = (1 if cards["NPOL"] == "1" or "raw-npol2=one" in options else 2, 1 if "raw-real" in options else 2)
        if cards.get("PKTFMT") == "SIMPLE":
            yield cards, values.reshape(-1, channels, *point).swapaxes(0, 1)
        else:
            yield cards, values.reshape(channels, -1, *point)


@pytest.mark.parametrize("name", entries("raw", "sha256"))
def test_raw(name):
    paths = [FIXTURES / name] if name.endswith(".raw") else sorted(FIXTURES.glob(f"raw/{Path(name).name}.*.raw"))
    options = EXPECTED[name].get("options", "") + (" by-offset" if "odd_offset" in name else "")
    found = [block for path in paths for block in raw_blocks(path.read_bytes(), options)]
    overlap, blocks = int(found[0][0].get("OVERLAP", 0)), [values for _, values in found]
    joined = np.concatenate([blocks[0], *(block[:, overlap:] for block in blocks[1:])], axis=1)
    for series, want in EXPECTED[name]["sha256"].items():
        kind, number, *padding = series.split("/")
        values = (blocks if kind == "blocks" else joined)[int(number)]
        if padding:
            places = np.array([int(cards["PKTIDX"]) for cards, _ in found])
            places //= np.diff(places).min()
            values = np.zeros((places[-1] + 1, *blocks[0].shape[1:]), values.dtype)
            values[places] = [block[int(number)] for block in blocks]
        assert sha(values) == want, series


def load_document(name):
    data = (FIXTURES / name).read_bytes()
    # igwn-ligolw writes Python's b'...' around base64 by mistake, and cannot read that back.
    data = re.sub(rb"\"b'([A-Za-z0-9+/=]*)'\"", rb'"\1"', data)
    return utils.load_fileobj(io.BytesIO(data))


def spelt_number(value, type):
    """As the fields of data.tsv: two for a complex value, and empty ones for null."""
    if "complex" in type:
        return ["", ""] if value is None else [repr(value.real), repr(value.imag)]
    return [spelt(value)]


def spelt(value):
    if value is None:
        return ""
    return bytes(value).hex() if isinstance(value, memoryview | bytes) else str(value)


@pytest.mark.parametrize("name", entries("ligolw", "tables", but=["types.xml.zst"]))
def test_tables(name):
    """igwn-ligolw reads no zstd. The file that is left out has the same hashes as types.xml."""
    assert EXPECTED["ligolw/types.xml.zst"] == EXPECTED["ligolw/types.xml"]
    tables = load_document(name).getElementsByTagName("Table")
    for table, want in zip(tables, EXPECTED[name]["tables"], strict=True):
        for column, facts in zip(table.getElementsByTagName("Column"), want["columns"].values(), strict=True):
            values = list(column)
            if column.Type == "int_8u":
                # igwn-ligolw clips these at 2^63 - 1, so they are taken from the text, where they come sixth.
                stream = ElementTree.parse(FIXTURES / (name.split(".")[0] + ".xml")).find("Table/Stream").text
                fields = [row.split(",")[5] for row in stream.strip().splitlines()]
                values = [int(field) if field else None for field in fields]
            if "values" in facts:
                assert facts["values"] == [spelt_number(value, column.Type) for value in values]
            elif column.Type in ligolw.ligolwtypes.NumericTypes:
                assert sha(np.array(values, ligolw.ligolwtypes.ToNumPyType[column.Type])) == facts["sha256"], (
                    column.Name
                )
            else:
                text = "".join(spelt(value) + "\n" for value in values)
                assert hashlib.sha256(text.encode()).hexdigest() == facts["sha256"], column.Name


@pytest.mark.parametrize("name", entries("ligolw", "arrays"))
def test_arrays(name):
    """No library reads both dialects, and a Stream's values in their stored order need none."""
    types = {**ligolw.ligolwtypes.ToNumPyType, "floatComplex": "c8", "doubleComplex": "c16"}
    hashes = []
    for array in ElementTree.parse(FIXTURES / name).iter("Array"):
        dtype, stream = np.dtype(types[array.get("Type")]), array.find("Stream")
        text, encoding = stream.text or "", stream.get("Encoding", "")
        if "base64" in encoding:
            values = np.frombuffer(base64.b64decode(text), dtype.newbyteorder("<" if "Little" in encoding else ">"))
        else:
            words = [word.partition("+i") for word in text.replace(",", " ").split()]
            values = np.array([complex(float(re), float(im)) if im else re for re, _, im in words]).astype(dtype)
        hashes.append(sha(values))
    assert sorted(hashes) == EXPECTED[name]["arrays"]
