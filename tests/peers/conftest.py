from contextlib import ExitStack

import pytest
from astropy.utils import iers
from mounting import mounted

iers.conf.auto_download = False


@pytest.fixture
def mount():
    with ExitStack() as stack:
        yield lambda source, options="": stack.enter_context(mounted(source, options))
