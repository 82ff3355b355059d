"""The largest sources that are opened. Past these, a header is wrong, or merely opening would exhaust the machine."""

from collections.abc import Sequence
from math import prod

from xr_mueller._errors import MuellerError

PIXELS = 10**15  # 64 PB in float32
STORED_CHUNKS = 10**11  # of one array: a petabyte in chunks of 10 kB
CHUNK_BYTES = 2**34  # of one chunk of a Zarr array, which is read whole
SPARSE_BYTES = 2**28  # of one strip or tile of a TIFF file that leaves some out
TASKS = 10**9  # chunks that dask is given for one array
TASKS_ALONG = 10**7  # the same along one dimension, for which dask keeps a list
LABELS = 10**8  # values of a coordinate that labels a dimension, and so is read at once
LINE = 2**24  # characters
CELLS = 2**18  # in one line
SHEET_CELLS = 10**8  # from the first filled cell of a sheet to the last


def check(what: str, count: int, limit: int, unit: str, cure: str) -> None:
    if count > limit:
        raise MuellerError(f"{what} has {count:,} {unit}, and the limit is {limit:,}. {cure}")


def check_array(
    what: str, shape: Sequence[int], chunks: Sequence[int] | None, *, is_axis: bool = False
) -> None:
    """Of an array as its header describes it. Sixteen values count as a pixel."""
    cure = "If its header is right, split it into several sources."
    check(what, prod(shape) // 16, PIXELS, "pixels", cure)
    if is_axis:
        check(what, prod(shape), LABELS, "labels", cure)
    if chunks:
        count = prod(-(-size // max(1, step)) for size, step in zip(shape, chunks, strict=True))
        check(what, count, STORED_CHUNKS, "chunks", "If its header is right, store it in larger chunks.")
