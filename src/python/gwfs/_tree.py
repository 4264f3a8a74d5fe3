"""The tree. numpy is imported only where it is used: its threads would keep the `gwfs` command from forking."""

from __future__ import annotations

import atexit
import builtins
import errno
import io
import json
import os
import re
import warnings
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from gwfs._file import RawFile
from gwfs._native import NativeReader, NativeTree

if TYPE_CHECKING:
    from numpy.typing import NDArray

Path = str | os.PathLike[str]
Value = Path | bool | int | float | Sequence[str] | None
Settings = tuple[tuple[str, str | None], ...]

BUFFER_BYTES = 1 << 16
SETTINGS_WITH_A_PATH = ("index", "token-file")
URL = re.compile(r"[a-z]+://", re.IGNORECASE)

_trees: weakref.WeakSet[Tree] = weakref.WeakSet()
_shared_trees: weakref.WeakValueDictionary[tuple[str, Settings], Tree] = weakref.WeakValueDictionary()


class Stat(NamedTuple):
    """What `Tree.stat` tells."""

    is_dir: bool
    size: int
    """Exact, in bytes; 0 for a directory."""
    mtime: float
    """As a mount gives it, in seconds since 1970."""
    mode: int
    """The permission bits."""


class Tree:
    """What a mount would show; `gwfs.open` makes one. Paths are relative to its root, and links are followed.

    A failure is an OSError with the cause in words. Threads may share a tree. A copy that is made by pickle or by
    fork opens the source again, with a cache of its own.
    """

    def __init__(self, source: str, settings: Settings) -> None:
        self._source = source
        self._settings = settings
        self._opened = NativeTree(source, settings)
        _trees.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_tree, (self._source, self._settings)

    @property
    def _native(self) -> NativeTree:
        if self._opened.is_inherited():
            self._opened = NativeTree(self._source, self._settings)
        return self._opened

    def _open(self, path: Path) -> NativeReader:
        """Opens a file for a public method, and warns that method's caller if steps have left out rows or samples."""
        file = self._native.file(path)
        if warning := file.warning():
            warnings.warn(warning, stacklevel=3)
        return file

    def _npy_path(self, path: Path) -> Path:
        return os.path.join(path, "data.npy") if self.stat(path).is_dir else path

    def list(self, path: Path = "") -> builtins.list[str]:
        """The names in a directory. Slices and steps are reached by name, and are not listed."""
        return [name for name, _ in self._native.list(path)]

    def stat(self, path: Path) -> Stat:
        """Whether it is a directory, and its size, time and permissions."""
        return Stat(*self._native.stat(path))

    def read(self, path: Path) -> bytes:
        """A whole file."""
        file = self._open(path)
        return file.read(0, file.size())

    def file(self, path: Path) -> io.BufferedReader:
        """A file to read and seek in, as `open(path, "rb")` gives. Only what is read is decoded."""
        return io.BufferedReader(RawFile(self._open(path)), BUFFER_BYTES)

    def info(self, path: Path) -> dict[str, Any]:
        """The info.json of a series or a table."""
        file = self._native.file(os.path.join(path, "info.json"))
        found: dict[str, Any] = json.loads(file.read(0, file.size()))
        return found

    def array(self, path: Path) -> NDArray[Any]:
        """A series, decoded straight into a new array. `path` is its directory, or any .npy file.

        The runs of a series with gaps follow each other in the array, and a warning says so.
        """
        import numpy as np

        path = self._npy_path(path)
        opened = self._open(path)
        if gaps := opened.gaps():
            advice = "tree.axis(path) has the time of each sample, and a slice with .padded fills the gaps"
            warnings.warn(
                f"{path}: the array splices {gaps + 1} runs that have gaps between them; {advice}", stacklevel=2
            )
        with RawFile(opened) as file:
            try:
                np.lib.format.read_magic(file)
                shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
            except ValueError as error:
                raise OSError(errno.EINVAL, f"{path}: it is neither a series nor a .npy file: {error}") from None
            if dtype.hasobject:
                raise OSError(errno.EINVAL, f"{path}: it holds pickled objects")
            values = np.empty(shape, dtype, order="F" if is_fortran else "C")
            if file.readinto(values.reshape(-1, order="A").view(np.uint8)) < values.nbytes:
                raise OSError(errno.EIO, f"{path}: it is shorter than its header says")
        return values

    def axis(self, path: Path, number: int = 0) -> NDArray[Any]:
        """The GPS times or the frequencies of `array(path)`, as float64. SFTs have their frequencies in axis 1."""
        path = self._npy_path(path)
        found = self._native.file(path).axis(number) if number >= 0 else None
        if found is None:
            raise OSError(errno.EINVAL, f"{path}: it is not a series that has an axis {number}")
        return found

    def table(self, path: Path) -> dict[str, NDArray[Any]]:
        """The columns of a table, which `pandas.DataFrame` takes. A name that is repeated gets `~2`, `~3` and so on.

        Numbers have their own type, and a null among floats is NaN. Text, bytes, and integers with nulls are arrays of
        Python objects, in which a null is None.
        """
        found, warning = self._native.columns(path)
        if warning:
            warnings.warn(warning, stacklevel=2)
        columns: dict[str, NDArray[Any]] = {}
        for name, values in found:
            key, count = name, 1
            while key in columns:
                count += 1
                key = f"{name}~{count}"
            columns[key] = values
        return columns


def open(source: Path, **settings: Value) -> Tree:
    """The tree of a folder, a data file or a list of files, by its path or its URL.

    The settings are those of `gwfs mount -o`, with `_` for `-`: `cache_size="2G"`, `remote=True`.
    """
    tree = Tree(*portable_arguments(source, settings))
    for warning in tree._native.warnings():
        warnings.warn(warning, stacklevel=2)
    return tree


def portable_arguments(source: Path, settings: Mapping[str, Value]) -> tuple[str, Settings]:
    """Paths become absolute, since a copy of the tree may be opened in another working directory."""
    words: list[tuple[str, str | None]] = []
    for name, value in settings.items():
        key = name.replace("_", "-")
        if value is None or value is False:
            continue
        if value is True:
            words.append((key, None))
        elif isinstance(value, list | tuple):
            words.append((key, ",".join(value)))
        elif key in SETTINGS_WITH_A_PATH and value != "":
            words.append((key, _absolute(str(value))))
        else:
            words.append((key, str(value)))
    return _absolute(os.fspath(source)), tuple(words)


def _absolute(path: str) -> str:
    # `abspath` would take `link/..` for the folder that the link is in.
    return path if not path or URL.match(path) or os.path.isabs(path) else os.path.join(os.getcwd(), path)


def shared_tree(source: str, settings: Settings) -> Tree:
    """Dask unpickles for each task and fsspec makes a filesystem for each thread. They must not have a cache each."""
    tree = _shared_trees.get((source, settings))
    if tree is None:
        tree = _shared_trees.setdefault((source, settings), Tree(source, settings))
    return tree


def _close_indexes() -> None:
    for tree in list(_trees):
        tree._opened.close_index()


# A child would take the locks of an open SQLite database for its own. And what is queued for it must not be lost.
os.register_at_fork(before=_close_indexes)
atexit.register(_close_indexes)
