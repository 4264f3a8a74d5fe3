import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from mounting import mounted
from serving import make_certificate

TOP = Path(__file__).parents[2]


@pytest.fixture
def enter():
    """Enters a context for the length of the test."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def mount(enter):
    return lambda source, options="": enter(mounted(source, options))


@pytest.fixture
def archive(enter):
    """A copy of the example archive that XRootD's user can read."""
    folder = Path(enter(tempfile.TemporaryDirectory()))
    shutil.copytree(TOP / "examples/archive", folder, dirs_exist_ok=True)
    folder.chmod(0o755)
    return folder


@pytest.fixture
def certificate(tmp_path, monkeypatch):
    make_certificate(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    return tmp_path
