"""The pixels of a PNG file, at their full depth."""

import struct

import numpy as np

from xr_mueller._cube.unread import Key
from xr_mueller._places.place import Place
from xr_mueller._sources.reader import optional
from xr_mueller._sources.stored import check_claim, reading

MARK = b"\x89PNG\r\n\x1a\n"
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by the colour type; a palette gives three


class Png:
    """Of shape (y, x, channels). It is decoded whole, whichever part is asked for."""

    def __init__(self, place: Place, head: bytes) -> None:
        optional("imagecodecs", f"Reading {place.name!r}")
        if head[12:16] != b"IHDR" or len(head) < 26 or head[25] not in _CHANNELS:
            raise ValueError("it has no valid header")
        width, height, bits, kind = struct.unpack(">IIBB", head[16:26])
        if not width * height:
            raise ValueError("its header gives it no pixels")
        if _is_animated(head):
            raise ValueError("it is an animation, of which each frame would have to be a file")
        check_claim(place.name, width * height * bits // 8, place.size(), compressed=True)
        self.place, self.dtype = place, np.dtype(np.uint16 if bits == 16 else np.uint8)
        self.shape = self.chunks = (height, width, _CHANNELS[kind])

    def __getitem__(self, key: Key) -> np.ndarray:
        with reading(self.place):
            decode = optional("imagecodecs", f"Reading {self.place.name!r}").png_decode
            # A colour that is marked as transparent gives one more channel, which says nothing of the values.
            values = np.atleast_3d(decode(self.place.read()))[..., : self.shape[2]]
            if (values.shape, values.dtype) != (self.shape, self.dtype):
                raise ValueError("its size or depth has changed since it was opened")
        return values[key]


def _is_animated(head: bytes) -> bool:
    at = len(MARK)
    while (kind := head[at + 4 : at + 8]) not in (b"", b"IDAT", b"acTL"):
        at += 12 + int.from_bytes(head[at : at + 4], "big")
    return kind == b"acTL"
