"""A remote file that waits out a passing fault."""

import io
import os
from typing import Any

from xr_mueller._fs.errors import with_retries


class RetryingFile(io.RawIOBase):
    """A remote file, whose reads are retried."""

    def __init__(self, file: Any) -> None:
        self.file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.file.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.file.seek(offset, whence)
        return self.file.tell()

    def read(self, size: int | None = -1) -> bytes:
        start = self.file.tell()

        def attempt() -> bytes:
            if self.file.tell() != start:
                self.file.seek(start)
            return self.file.read(-1 if size is None else size)

        return with_retries(attempt)

    def readinto(self, buffer: Any) -> int:
        room = memoryview(buffer).cast("B")
        data = self.read(len(room))
        room[: len(data)] = data
        return len(data)
