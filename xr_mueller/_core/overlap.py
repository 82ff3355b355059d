"""Apply a function to the blocks of chunked arrays, each with a margin from the blocks around it.

dask's `map_overlap` takes a task for each piece of each margin: eleven for a block of an image, and that for each
array. Here a block takes three tasks, for any number of arrays and axes. One collects its arrays. One copies their
borders, so that a cluster moves only those. And one joins the block with its margin, and calls the function.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._compat.dask import make_array_from_tasks
from xr_mueller._core.blockwise import OBJECT_RESULT, ResultSpec, apply_blockwise, unpack_results
from xr_mueller._core.chunked_arrays import as_dask, get_dask_module
from xr_mueller._core.graphs import find_chunk_edges, find_overlapping_cells

_Arrays = tuple[np.ndarray, ...]  # one block of each array
# The key is an axis, and whether the border lies at the end of that axis.
_Borders = dict[tuple[int, bool], _Arrays]


class _Span(NamedTuple):
    """Along one axis: the part of one chunk that lies in a block with its margin."""

    chunk_number: int
    side: int  # −1 if the chunk lies before the block, 0 if it is the block, and 1 if it lies behind
    length: int


def apply_with_margin(
    function: Callable[..., Sequence[np.ndarray]],
    name: str,
    rank: int,
    depths: Mapping[int, int],
    results: Sequence[ResultSpec],
    *arrays: Any,
) -> list[Any]:
    """Apply a function to each block with its margin, lazily. Return its results without the margin.

    All arrays have the same pixel shape, and end in `rank` core axes. `depths` has the width of the margin by axis.
    There is no margin beyond the ends of an axis. The other arguments are those of `apply_blockwise`.
    """
    blocks = apply_blockwise(_collect, f"{name}-input", [rank] * len(arrays), [OBJECT_RESULT], *arrays)
    chunks = blocks.chunks
    # A margin that spans many chunks would make the graph dense.
    thin = {
        axis: depth for axis, depth in depths.items() if max(chunks[axis]) < min(depth, blocks.shape[axis])
    }
    if thin:
        thick_chunks = {axis: thin.get(axis, sizes) for axis, sizes in enumerate(chunks)}
        da = get_dask_module(*arrays)
        merged = [as_dask(array, da).rechunk(thick_chunks) for array in arrays]
        outputs = apply_with_margin(function, name, rank, depths, results, *merged)
        return [output.rechunk(dict(enumerate(chunks))) for output in outputs]

    depths = {axis: depth for axis, depth in depths.items() if depth and len(chunks[axis]) > 1}
    outputs = _map_with_margin(function, name, depths, as_dask(blocks, get_dask_module()))
    return [as_dask(output, get_dask_module(*arrays)) for output in unpack_results(outputs, name, results)]


def _map_with_margin(
    function: Callable[..., Sequence[np.ndarray]], name: str, depths: Mapping[int, int], blocks: Any
) -> Any:
    """Return a dask array whose blocks are the function's results. The blocks of `blocks` are its arguments."""
    from dask.base import tokenize
    from dask.task_spec import DataNode, Task, TaskRef

    token = tokenize(function, depths, blocks.name)
    borders_name, result_name = f"{name}-borders-{token}", f"{name}-{token}"
    copy_borders = partial(_copy_borders, depths)
    call = partial(_call_with_margin, function)
    spans_by_axis = [_list_spans(sizes, depths.get(axis, 0)) for axis, sizes in enumerate(blocks.chunks)]
    tasks = []
    for index in np.ndindex(blocks.numblocks):
        block = TaskRef((blocks.name, *index))
        spans = [spans_by_axis[axis][number] for axis, number in enumerate(index)]
        pieces = [
            TaskRef((borders_name, *(span.chunk_number for span in piece)))
            if any(span.side for span in piece)
            else block
            for piece in itertools.product(*spans)
        ]
        tasks.append(Task((result_name, *index), call, DataNode(None, spans), *pieces))
        if depths:
            tasks.append(Task((borders_name, *index), copy_borders, block))
    return make_array_from_tasks(result_name, tasks, blocks)


def _list_spans(chunks: tuple[int, ...], depth: int) -> list[list[_Span]]:
    """Return for each chunk along an axis the spans of which it consists, together with its margin."""
    edge_array = find_chunk_edges(chunks)
    edges = edge_array.tolist()
    all_spans = []
    for number, size in enumerate(chunks):
        start, stop = max(0, edges[number] - depth), min(edges[-1], edges[number + 1] + depth)
        cells = find_overlapping_cells(edge_array, range(start, stop))
        before = [_Span(k, -1, edges[k + 1] - max(start, edges[k])) for k in range(cells.start, number)]
        behind = [_Span(k, 1, min(stop, edges[k + 1]) - edges[k]) for k in range(number + 1, cells.stop)]
        all_spans.append([*before, _Span(number, 0, size), *behind])
    return all_spans


def _collect(*blocks: Any) -> _Arrays:
    return tuple(map(np.asarray, blocks))


def _copy_borders(depths: Mapping[int, int], block: _Arrays) -> _Borders:
    borders = {}
    for axis, depth in depths.items():
        for is_end, span in ((False, slice(depth)), (True, slice(-depth, None))):
            index = (slice(None),) * axis + (span,)
            borders[axis, is_end] = tuple(array[index].copy("K") for array in block)
    return borders


def _call_with_margin(
    function: Callable[..., Sequence[np.ndarray]], spans: list[list[_Span]], *pieces: Any
) -> _Arrays:
    """Join a block with its margin, and call the function. `pieces` has the block or the borders of each chunk."""
    if len(pieces) == 1:
        return tuple(function(*pieces[0]))
    grid = list(itertools.product(*spans))
    places = list(itertools.product(*map(_place_spans, spans)))
    centre = next(number for number, piece in enumerate(grid) if not any(span.side for span in piece))
    shape = tuple(span.stop for span in places[-1])
    joined = [np.empty_like(array, shape=shape + array.shape[len(shape) :]) for array in pieces[centre]]
    for piece_spans, place, piece in zip(grid, places, pieces, strict=True):
        for target, part in zip(joined, _cut_piece(piece_spans, piece), strict=True):
            target[place] = part
    return tuple(result[places[centre]] for result in function(*joined))


def _place_spans(spans: list[_Span]) -> list[slice]:
    edges = itertools.accumulate((span.length for span in spans), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _cut_piece(spans: Sequence[_Span], piece: Any) -> Sequence[np.ndarray]:
    """Return the part of a chunk that has these spans, from the chunk itself or from its borders."""
    axis = next((axis for axis, span in enumerate(spans) if span.side), None)
    if axis is None:
        return piece
    border = piece[axis, spans[axis].side < 0]
    # The part of a chunk before the block is its end.
    index = tuple(
        slice(-span.length, None) if span.side < 0 and span.length else slice(span.length) for span in spans
    )
    return [array[index] for array in border]
