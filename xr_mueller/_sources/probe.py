"""A first look at a source, by which its reader knows it. Each thing is fetched once, when it is asked for."""

import io
import posixpath
from contextlib import suppress
from functools import cached_property

from xr_mueller._errors import MuellerError
from xr_mueller._places.place import HDF5_MAGIC, UNFINISHED, Place
from xr_mueller._sources.text.lines import decode

_HEAD = 2**16


class Probe:
    def __init__(self, place: Place, encoding: str | None = None) -> None:
        self.place, self.encoding = place, encoding
        self.suffix = posixpath.splitext(place.path)[1].lower()

    @cached_property
    def is_folder(self) -> bool:
        """Whether it is a folder or a file. If it is neither, say why."""
        place, info = self.place, self.place.info()
        if info.get("type") == "file":
            return False
        unfinished = place.path.endswith(UNFINISHED)
        with suppress(Exception):  # the right to read a place need not reach to what lies beside it
            unfinished = unfinished or place.unfinished.exists()
        if unfinished:
            raise MuellerError(
                f"{place.name!r} is unfinished: the run that writes it is still going, or was interrupted. "
                "Wait for it, or run the same command again to complete it."
            )
        if not info:
            raise MuellerError(f"{place.name!r} does not exist. Check the path.")
        if info["type"] != "directory":
            raise MuellerError(f"{place.name!r} is neither a file nor a folder. Save its content to a file.")
        return True

    @cached_property
    def head(self) -> bytes:
        return b"" if self.is_folder else self.place.read(0, min(_HEAD, self.place.size()))

    @property
    def is_hdf5(self) -> bool:
        return any(self.head.startswith(HDF5_MAGIC, at) for at in (0, 512, 1024, 2048, 4096))

    @cached_property
    def lines(self) -> list[str]:
        """The first lines of a file that can be nothing but text."""
        name = self.place.name
        lines = [line.text for line in decode(io.BytesIO(self.head), self.encoding, name, whole=False).lines]
        if any("\0" in line for line in lines[:3]):
            raise MuellerError(
                f"{name!r} has zero bytes in it: it is damaged, or is neither text nor in a known binary "
                "format. Copy it again, or export it as text. If it belongs to a folder, give the folder."
            )
        return lines
