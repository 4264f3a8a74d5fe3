"""data.xml and psd.xml, read back by igwn-ligolw, metaio, gwpy and LAL."""

import base64
import re
import subprocess
from pathlib import Path

import lal
import lal.series
import numpy as np
import pytest
from gwpy.segments import DataQualityFlag
from igwn_ligolw import ligolw, lsctables, utils
from igwn_ligolw.utils import segments as ligolw_segments
from mounting import load

TOP = Path(__file__).parents[2]
CORPUS = TOP.parent / "shared/corpus/ligolw"
SOURCES = [
    TOP / "tests/fixtures/ligolw",
    pytest.param(CORPUS, marks=pytest.mark.skipif(not CORPUS.exists(), reason="there is no corpus in ../shared")),
]


def tables_by_igwn(path):
    """The tables of the sources may be of any age, so none is held to today's columns."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ligolw.Table, "TableByName", {})
        return utils.load_filename(str(path)).getElementsByTagName("Table")


def cells(table):
    def plain(value):
        return bytes(value) if isinstance(value, memoryview) else value

    def in_its_type(value, kind):
        single = {"real_4": np.float32, "float": np.float32, "complex_8": np.complex64}.get(kind)
        return single(value) if single and value is not None else value

    columns = table.getElementsByTagName("Column")
    declared = [(column.getAttribute("Name"), column.Type.replace("ilwd:char_u", "blob")) for column in columns]
    rows = [[repr(in_its_type(plain(getattr(row, own.Name)), own.Type)) for own in columns] for row in table]
    return declared, rows


def lwtprint(path, table):
    return subprocess.run(["lwtprint", path, "-t", table], capture_output=True, timeout=60, check=False)


def with_blobs_for_octal(printed):
    """lwtprint gives an ilwd:char_u in octal, and the blob that data.xml has for it in base64."""

    def as_base64(match):
        return b'"' + base64.b64encode(bytes(int(code, 8) for code in match[1].split(b"\\")[1:])) + b'"'

    return re.sub(rb'"((?:\\[0-7]{3})+)"', as_base64, printed)


@pytest.mark.parametrize("folder", SOURCES, ids=["fixtures", "corpus"])
def test_both_readers_find_in_data_xml_what_they_find_in_the_source(mount, folder):
    point, compared = mount(folder), {"igwn-ligolw": 0, "lwtprint": 0}
    for source in sorted(folder.rglob("*.xml*")):
        inside = point / source.relative_to(folder)
        try:
            theirs = tables_by_igwn(source)
        except Exception:
            # The source is damaged, or of a dialect that only gwfs reads. Its data.xml must still be readable.
            theirs = []
        for written in inside.glob("tables/*/data.xml"):
            if (written.parent / "errors.txt").exists():
                continue
            info = load(written.parent / "info.json")
            (ours,) = tables_by_igwn(written)
            assert len(ours) == info["rows"], written
            namesakes = [cells(table) for table in theirs if table.Name == ours.Name]
            if namesakes:
                assert cells(ours) in namesakes, written
                compared["igwn-ligolw"] += 1
            printed, again = lwtprint(source, ours.Name), lwtprint(written, ours.Name)
            assert (again.returncode, again.stderr) == (0, b""), written
            # metaio misreads two of igwn-ligolw's ways to write bytes, and finds only the first table of a name.
            is_misread = re.search("bprefix|char_u_base64", source.name) or len(namesakes) > 1
            if printed.returncode == 0 and not printed.stderr and not is_misread:
                assert again.stdout == with_blobs_for_octal(printed.stdout), written
                compared["lwtprint"] += 1
    assert min(compared.values()) >= 5, compared


def test_a_cut_of_a_join_is_a_table_of_triggers(mount):
    cut = mount(TOP / "examples/archive") / "@all/X1-DEMO_TRIGGERS/tables/sngl_inspiral/snr=5.."
    snrs = np.load(cut / "columns/snr.npy")
    table = lsctables.SnglInspiralTable.get_table(utils.load_filename(str(cut / "data.xml")))
    assert len(snrs) > 1 and np.array_equal(np.float32([row.snr for row in table]), snrs)
    printed = subprocess.run(["lwtprint", cut / "data.xml", "-c", "snr"], capture_output=True, timeout=60, check=True)
    assert np.allclose(np.float32(printed.stdout.split()), snrs)


def test_a_flag_is_read_by_igwn_ligolw_and_gwpy(tmp_path, mount):
    known, active = [(100, 200)], [(110, 120.5), (150, 160)]
    DataQualityFlag("X1:VETO:2", known=known, active=active).write(tmp_path / "X1-VETO-100-100.xml", format="ligolw")
    written = mount(tmp_path) / "@all/X1-VETO/flags/X1:VETO:2/data.xml"
    by_igwn = ligolw_segments.segmenttable_get_by_name(utils.load_filename(str(written)), "VETO")
    assert [tuple(map(float, segment)) for segment in by_igwn["X1"]] == active
    flag = DataQualityFlag.read(written, "X1:VETO:2", format="ligolw")
    assert [list(map(tuple, own)) for own in (flag.known, flag.active)] == [known, active]
    assert len(lwtprint(written, "segment").stdout.splitlines()) == 2


@pytest.mark.parametrize("band", ["", "30..300Hz"])
def test_lal_reads_psd_xml(mount, band):
    asd = mount(TOP / "examples/archive") / "@channels/X1:STRAIN/1400000000..+24/asd=4" / band
    frequencies, amplitudes = np.loadtxt(asd / "data.txt", unpack=True)
    ((detector, psd),) = lal.series.read_psd_xmldoc(utils.load_filename(str(asd / "psd.xml"))).items()
    assert (detector, psd.epoch, psd.f0, psd.deltaF) == ("X1", 1400000000, frequencies[0], 0.25)
    assert psd.sampleUnits == lal.Unit("s strain^2") and np.array_equal(psd.data.data, amplitudes**2)
