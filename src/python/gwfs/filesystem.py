"""`gwfs://PATH` for fsspec, and so for zarr, Dask and pandas."""

import errno
import io
from typing import Any

from fsspec import AbstractFileSystem

from gwfs._tree import Path, portable_arguments, shared_tree

# fsspec and zarr pass these to every filesystem.
FSSPEC_OPTIONS = ("asynchronous", "loop", "use_listings_cache", "listings_expiry_time", "max_paths")


class GwfsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """The tree of `source`. The other options are the settings of `gwfs.open`."""

    protocol = "gwfs"
    root_marker = ""

    def __init__(self, source: Path, **options: Any) -> None:
        super().__init__(**options)
        settings = {key: value for key, value in options.items() if key not in FSSPEC_OPTIONS}
        self.tree = shared_tree(*portable_arguments(source, settings))

    def __reduce__(self) -> tuple[Any, ...]:
        # fsspec would pass the source on as it was spelt, which may be relative to another working directory.
        settings = {key: True if value is None else value for key, value in self.tree._settings}
        return _reopen, (self.tree._source, settings)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        name = self._strip_protocol(path)
        found = self.tree.stat(name)
        return {"name": name, "type": "directory" if found.is_dir else "file", "size": found.size, "mtime": found.mtime}

    def exists(self, path: str, **_: Any) -> bool:
        """Unlike fsspec's own, it does not take a failure for an absence."""
        try:
            self.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        folder = self._strip_protocol(path)
        if not self.tree.stat(folder).is_dir:
            return [self.info(folder) if detail else folder]
        entries: list[Any] = []
        for name, is_dir in self.tree._native.list(folder):
            entry = f"{folder}/{name}".lstrip("/")
            if not detail:
                entries.append(entry)
            elif is_dir:
                entries.append({"name": entry, "type": "directory", "size": 0})
            else:
                entries.append(self.info(entry))
        return entries

    def _open(self, path: str, mode: str = "rb", **_: Any) -> io.BufferedReader:
        if mode != "rb":
            raise OSError(errno.EROFS, f"{path}: gwfs is read-only")
        return self.tree.file(self._strip_protocol(path))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        file = self.tree._open(self._strip_protocol(path))
        first, last, _step = slice(start, end).indices(file.size())
        return file.read(first, max(last - first, 0))


def _reopen(source: str, settings: dict[str, Any]) -> GwfsFileSystem:
    return GwfsFileSystem(source, **settings)
