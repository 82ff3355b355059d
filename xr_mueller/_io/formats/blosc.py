"""Check and decode chunks in the format of Blosc 1.

A chunk is a header, the offset of each block, and the blocks, which are compressed independently. So some consecutive
blocks with a new header are a chunk too. A large chunk is read and decoded in such pieces. They stay in the CPU cache
between the two steps, which saves a fifth of the time, and the memory for the whole file.
"""

import struct
from itertools import pairwise
from typing import NamedTuple

import numcodecs
import numpy as np

from xr_mueller._core.chunking import ceil_divide
from xr_mueller._fs.local import OpenFile

PIECE_BYTES = 2**21  # after decoding
MAX_GROWTH_BYTES = 16  # Blosc stores what it cannot compress as it is, behind its header

_HEADER = struct.Struct("<BBBBIII")
_OFFSET_BYTES = 4
_FORMAT_VERSION = 2
_UNCOMPRESSED_FLAG = 0x02  # such a chunk has no blocks


class _Header(NamedTuple):
    version: int
    codec_version: int
    flags: int
    itemsize: int
    decoded_bytes: int
    block_bytes: int  # after decoding. The last block may be smaller
    encoded_bytes: int  # with the header


def is_complete(data: bytes | memoryview) -> bool:
    """Return False for a truncated chunk. Blosc itself would read past its end."""
    return len(data) >= _HEADER.size and len(data) >= _Header(*_HEADER.unpack_from(data)).encoded_bytes


def decode_into(data: bytes | memoryview, out: np.ndarray) -> bool:
    """Decode a chunk into a contiguous array. Return False if the chunk is truncated, or has another size."""
    if len(data) < _HEADER.size:
        return False
    *_, decoded_bytes, _, encoded_bytes = _HEADER.unpack_from(data)
    if len(data) < encoded_bytes or decoded_bytes != out.nbytes:
        return False
    numcodecs.blosc.decompress(data, out)
    return True


def decode_in_pieces(file: OpenFile, span: slice, out: np.ndarray) -> bool:
    """Decode the chunk in a `span` of a file into a contiguous array.

    Return False if the chunk cannot be cut into pieces, or may be damaged. The caller then decodes it whole.
    """
    head = file.read(span.start, _HEADER.size)
    if len(head) < _HEADER.size:
        return False
    header = _Header(*_HEADER.unpack(head))
    if header.decoded_bytes != out.nbytes or header.encoded_bytes > span.stop - span.start:
        return False
    edges = _read_block_edges(file, span.start, header)
    if edges is None:
        return False

    # Blosc refuses a chunk that is smaller than a block. So the last block is never a piece by itself.
    n_blocks = len(edges) - 1
    blocks_per_piece = max(1, PIECE_BYTES // header.block_bytes)
    pieces = list(pairwise([*range(0, n_blocks - 1, blocks_per_piece), n_blocks]))
    max_piece_bytes = max(
        _count_head_bytes(stop - first) + edges[stop] - edges[first] for first, stop in pieces
    )
    buffer = np.empty(max_piece_bytes, np.uint8)
    out_bytes = out.ravel("K").view(np.uint8)
    for first, stop in pieces:
        target = out_bytes[first * header.block_bytes : stop * header.block_bytes]
        head_bytes = _count_head_bytes(stop - first)
        *offsets, piece_bytes = (edge - edges[first] + head_bytes for edge in edges[first : stop + 1])
        piece = buffer[:piece_bytes]
        _HEADER.pack_into(
            piece.data, 0, *header._replace(decoded_bytes=len(target), encoded_bytes=piece_bytes)
        )
        struct.pack_into(f"<{len(offsets)}I", piece.data, _HEADER.size, *offsets)
        if not file.read_into(span.start + edges[first], piece.data[head_bytes:]):
            return False
        numcodecs.blosc.decompress(piece, target)
    return True


def _read_block_edges(file: OpenFile, start: int, header: _Header) -> list[int] | None:
    """Return the offset of each block, and the end of the last. Return None unless there are several, in order.

    Where several threads have compressed a chunk, its blocks lie in any order.
    """
    has_blocks = header.version == _FORMAT_VERSION and not header.flags & _UNCOMPRESSED_FLAG
    if not has_blocks or not 0 < header.block_bytes < header.decoded_bytes:
        return None
    n_blocks = ceil_divide(header.decoded_bytes, header.block_bytes)
    head_bytes = _count_head_bytes(n_blocks)
    if head_bytes > header.encoded_bytes:
        return None
    offsets = file.read(start + _HEADER.size, head_bytes - _HEADER.size)
    if len(offsets) < head_bytes - _HEADER.size:
        return None
    edges = [*struct.unpack(f"<{n_blocks}I", offsets), header.encoded_bytes]
    is_in_order = edges[0] == head_bytes and all(edge < following for edge, following in pairwise(edges))
    return edges if is_in_order else None


def _count_head_bytes(n_blocks: int) -> int:
    """Return the size of the header and the offsets."""
    return _HEADER.size + n_blocks * _OFFSET_BYTES
