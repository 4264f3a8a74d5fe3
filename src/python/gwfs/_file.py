"""An open file of a tree, as Python's `io` wants it."""

import errno
import io
from typing import Any

from gwfs._native import NativeReader


class RawFile(io.RawIOBase):
    """One version of a file. It has no descriptor, so it cannot be mapped."""

    def __init__(self, native: NativeReader) -> None:
        self._native: NativeReader | None = native
        self._position = 0

    def _opened(self) -> NativeReader:
        if self._native is None:
            raise ValueError("I/O operation on closed file")
        return self._native

    def close(self) -> None:
        self._native = None
        super().close()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._opened().size()}
        if whence not in origins or origins[whence] + offset < 0:
            raise OSError(errno.EINVAL, f"cannot seek to {offset} from whence={whence}")
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = self._opened().read_into(self._position, memoryview(buffer).cast("B"))
        self._position += count
        return count

    def readall(self) -> bytes:
        rest = self._opened().read(self._position, self._opened().size())
        self._position += len(rest)
        return rest
