"""Gravitational-wave and radio-astronomy files as directories, with no mount.

>>> tree = gwfs.open("examples/archive")
>>> tree.array("@all/X-X1_DEMO/channels/X1:STRAIN/1400000010..+2").shape
(4096,)
"""

from gwfs._native import __version__
from gwfs._tree import Stat, Tree, open

__all__ = ["Stat", "Tree", "__version__", "open"]
