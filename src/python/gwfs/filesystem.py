"""`gwfs://PATH` for fsspec, and so for zarr, Dask and pandas."""

import errno
import io
from datetime import UTC, datetime
from glob import has_magic
from typing import Any, NoReturn

from fsspec import AbstractFileSystem
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.spec import AbstractBufferedFile

from gwfs._file import RawFile
from gwfs._native import NativeReader
from gwfs._tree import BUFFER_BYTES, Path, portable_arguments, shared_tree

# fsspec and zarr pass these to every filesystem.
FSSPEC_OPTIONS = (
    "asynchronous",
    "listings_expiry_time",
    "loop",
    "max_paths",
    "skip_instance_cache",
    "use_listings_cache",
)


class _WithAbsolutePaths(type(AbstractFileSystem)):  # type: ignore[misc]
    """fsspec caches and pickles a filesystem by its arguments, so those must not depend on the working directory."""

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        if arguments:
            (options["source"],) = arguments
        for_fsspec = {key: options.pop(key) for key in FSSPEC_OPTIONS if key in options}
        # Without a source here, fsspec takes one from its configuration.
        has_source = "source" in options
        source, settings = portable_arguments(options.pop("source", ""), options)
        absolute = {key: True if value is None else value for key, value in settings}
        if has_source:
            absolute["source"] = source
        return super().__call__(**absolute, **for_fsspec)


class GwfsFileSystem(AbstractFileSystem, metaclass=_WithAbsolutePaths):  # type: ignore[misc]
    """The tree of `source`. The other options are the settings of `gwfs.open`."""

    protocol = "gwfs"
    root_marker = ""

    def __init__(self, source: Path, **options: Any) -> None:
        super().__init__(**options)
        settings = {key: value for key, value in options.items() if key not in FSSPEC_OPTIONS}
        self.tree = shared_tree(*portable_arguments(source, settings))

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        name = self._strip_protocol(path)
        found = self.tree.stat(name)
        return {"name": name, "type": "directory" if found.is_dir else "file", "size": found.size, "mtime": found.mtime}

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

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

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        """A pattern of channels in a `with=` step is for gwfs to expand, so the search begins after that step."""
        names = self._strip_protocol(path).split("/")
        steps = [place for place, name in enumerate(names) if name.startswith("with=") and has_magic(name)]
        if not steps:
            return super().glob(path, maxdepth, **options)
        group = "/".join(names[: steps[-1] + 1])
        rest = "/".join(names[steps[-1] + 1 :])
        found = {}
        for name in AbstractFileSystem.glob(DirFileSystem(group, self), rest, maxdepth):
            whole = f"{group}/{name}".rstrip("/")
            found[whole] = self.info(whole)
        return found if options.get("detail") else list(found)

    def _open(
        self, path: str, mode: str = "rb", block_size: int | None = None, cache_type: str | None = None, **options: Any
    ) -> Any:
        if mode != "rb":
            self._refuse_write(path)
        name = self._strip_protocol(path)
        reader = self.tree._open(name)
        if cache_type is None:
            return _SizedFile(reader)
        return _CachedFile(self, name, reader, block_size, cache_type, options.get("cache_options"))

    def cat_file(self, path: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        file = self.tree._open(self._strip_protocol(path))
        first, last, _step = slice(start, end).indices(file.size())
        return file.read(first, max(last - first, 0))

    def _refuse_write(self, *_arguments: Any, **_options: Any) -> NoReturn:
        raise OSError(errno.EROFS, "gwfs is read-only")

    # fsspec's own versions of these do nothing, or raise NotImplementedError.
    mkdir = makedirs = rmdir = rm_file = cp_file = _refuse_write


class _SizedFile(io.BufferedReader):
    """What `Tree.file` gives, with the size that fsspec expects of a file."""

    def __init__(self, reader: NativeReader) -> None:
        super().__init__(RawFile(reader), BUFFER_BYTES)
        self.size = reader.size()


class _CachedFile(AbstractBufferedFile):  # type: ignore[misc]
    """A file behind one of fsspec's caches, for a caller that asks for one, as `blockcache::` does."""

    def __init__(
        self,
        filesystem: GwfsFileSystem,
        path: str,
        reader: NativeReader,
        block_size: int | None,
        cache_type: str,
        cache_options: dict[str, Any] | None,
    ) -> None:
        self._reader = reader
        super().__init__(
            filesystem,
            path,
            block_size=block_size,
            cache_type=cache_type,
            cache_options=cache_options,
            size=reader.size(),
        )

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._reader.read(start, max(end - start, 0))
