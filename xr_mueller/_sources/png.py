"""The pixels of a PNG file, at their full depth."""

import struct

import numpy as np

from xr_mueller._compat.xarray import Key
from xr_mueller._fs.path import Place
from xr_mueller._sources.depth import describe_depth
from xr_mueller._sources.reader import optional
from xr_mueller._sources.stored import check_claim, reading

PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by the colour type; a palette gives three
_PALETTE = 3
_PEEK = 12  # the length and the type of a chunk, and the first four bytes of its content


class Png:
    """Of shape (y, x, channels). It is decoded whole, whichever part is asked for."""

    def __init__(self, place: Place, head: bytes) -> None:
        optional("imagecodecs", f"Reading {place.name!r}")
        if head[12:16] != b"IHDR" or len(head) < 26 or head[25] not in _CHANNELS:
            raise ValueError("it has no valid header")
        width, height, bits, kind = struct.unpack(">IIBB", head[16:26])
        if not width * height:
            raise ValueError("its header gives it no pixels")
        size = place.size()
        leading_chunks = _read_leading_chunks(place, head, size)
        if b"acTL" in leading_chunks:
            raise ValueError("it is an animation, of which each frame would have to be a file")
        check_claim(place.name, width * height * bits // 8, size, compressed=True)
        self.place, self.dtype = place, np.dtype(np.uint16 if bits == 16 else np.uint8)
        self.shape = self.chunks = (height, width, _CHANNELS[kind])
        sample_bits = 8 if kind == _PALETTE else bits
        colours = 3 if _CHANNELS[kind] >= 3 else 1  # sBIT ends with the bits of the opacity, if there is one
        significant = max(leading_chunks.get(b"sBIT", b"")[:colours], default=None)
        self.depth = describe_depth(self.dtype, sample_bits, significant)

    def __getitem__(self, key: Key) -> np.ndarray:
        with reading(self.place):
            decode = optional("imagecodecs", f"Reading {self.place.name!r}").png_decode
            # A colour that is marked as transparent gives one more channel, which says nothing of the values.
            values = np.atleast_3d(decode(self.place.read()))[..., : self.shape[2]]
            if (values.shape, values.dtype) != (self.shape, self.dtype):
                raise ValueError("its size or depth has changed since it was opened")
        return values[key]


def _read_leading_chunks(place: Place, head: bytes, size: int) -> dict[bytes, bytes]:
    """The chunks before the pixels, by type, each with up to four bytes of its content."""
    chunks = {}
    at = len(PNG_MAGIC)
    while at + _PEEK <= size:
        start = head[at : at + _PEEK] if at + _PEEK <= len(head) else place.read(at, at + _PEEK)
        length, kind = int.from_bytes(start[:4], "big"), start[4:8]
        if kind == b"IDAT" or not kind.isalpha():  # the decoder reports a chunk that is damaged
            break
        chunks[kind] = start[8 : 8 + length]
        at += 12 + length
    return chunks
