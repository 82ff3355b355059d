"""Decide what the target holds, in which chunks, and which sweeps fill it."""

import uuid
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.align import align_input, find_required_labels
from xr_mueller._core.chunking import Tiling
from xr_mueller._core.coding import FORMAT_ATTR
from xr_mueller._core.counts import make_summary_variables
from xr_mueller._core.cube import Cube, find_free_name
from xr_mueller._core.graphs import needs_rechunk
from xr_mueller._core.layout import find_layout, split_variables
from xr_mueller._core.matrix_dims import matrix_like
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._core.operation import TOL, TOL_VARIABLE
from xr_mueller._core.order import Variables
from xr_mueller._io.lazy import MAX_LABEL_SIZE, chunk_dataset, load_variable, rechunk
from xr_mueller._io.raw import TWIN, twin_of
from xr_mueller._pipeline import encoding
from xr_mueller._pipeline.checkpoints import Receipts
from xr_mueller._pipeline.recipe import FORMAT_VERSION, STATUS, TOLERANCE, Recipe
from xr_mueller._pipeline.tasks import Pages, Step, Sweep, block_shape
from xr_mueller._pipeline.writers.base import Sink
from xr_mueller._version import __version__

SMALL = 2**20  # bytes up to which a variable that dask does not have is written with the metadata
_ROOM = 2**15  # bytes in a chunk of a small variable that is to grow


class Plan:
    """`template` is the target with nothing computed, and `chunks` those of its lazy variables.

    Labels and text are loaded while it is made, on `scheduler`. `anywhere` is that of `rechunk`.
    Along a dimension that is `growing`, chunks may be longer than the data.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        recipe: Recipe | None,
        chunks: Any,
        scheduler: Any,
        *,
        anywhere: bool,
        growing: Hashable | None = None,
    ) -> None:
        self.scheduler, self.anywhere = scheduler, anywhere
        self.growing, self.asked = growing, chunking.check_chunks(chunks, ds.sizes)
        if growing in self.asked:
            self.asked[growing] = max(self.asked[growing], int(chunks[growing]))
        self.chunks: dict[Hashable, tuple[int, ...]] = {}
        self.start: chunking.ChunkShape = {}  # where the template lies in the target
        self.recipe = None
        rest, derived = self._untangle(encoding.plain(ds)), {}
        if recipe is not None:
            recipe, rest = self._take_inputs(recipe, rest)
            self.recipe, rest = self._make_room(recipe, rest)
            derived = self._derive(self.recipe)
            rest = rest.assign_attrs({FORMAT_ATTR: FORMAT_VERSION})
            if recipe.complete:
                rest.attrs.pop(MISSING_ELEMENTS_ATTR, None)
        self.derived = list(derived)
        self.template = self._carry(rest).assign(derived)
        self.dims = {name: variable.dims for name, variable in self.template.variables.items()}
        unlimited = ds.encoding.get("unlimited_dims") or ()
        unlimited = [unlimited] if isinstance(unlimited, str) else unlimited
        self.unlimited = [dim for dim in self.template.dims if dim in unlimited]
        self.template.attrs["history"] = _history(ds, self.recipe.describe() if self.recipe else "convert")

    def _untangle(self, ds: xr.Dataset) -> xr.Dataset:
        """Set aside the variables as they are stored, and load what may label the matrix."""
        ds, self.twins = ds.copy(), {}
        for name, variable in ds.variables.items():
            if (twin := twin_of(variable)) is not None:
                self.twins[name] = twin
                del variable.encoding[TWIN]
            if name in ds.coords and variable.size <= MAX_LABEL_SIZE:
                self._load(variable)
        return ds

    def _load(self, variable: xr.Variable) -> None:
        if variable.chunks is not None:
            variable.data = load_variable(variable, self.scheduler).data

    def _take_inputs(self, recipe: Recipe, ds: xr.Dataset) -> tuple[Recipe, xr.Dataset]:
        """Set aside what a block needs: the matrices, their labels, and the tolerance if it varies."""
        layout = find_layout(ds, recipe.var, recipe.dims)
        dims = layout.matrix_dims
        matrices = ds[list(layout.names)].assign_coords(find_required_labels(recipe.tol, ds))
        self.cube = cube = Cube(chunk_dataset(matrices, self.asked), layout=layout)
        labels = {name: c.variable for name, c in ds.coords.items() if c.dims and {*c.dims} <= {*dims}}
        inputs = xr.Dataset(dict(zip(layout.names, cube.variables, strict=True)), labels)
        stale = [STATUS, TOLERANCE] if FORMAT_ATTR in ds.attrs else [STATUS]
        rest = ds.drop_vars([*layout.names, *stale], errors="ignore")
        if recipe.mask_only:
            used = {dim for array in rest.data_vars.values() for dim in array.dims}
            rest = rest.drop_dims(set(dims) - used, errors="ignore")
        tol: Any = align_input(recipe.tol, TOL, cube, may_add_dims=False)
        if varies := np.ndim(tol) or np.isnan(float(tol)):  # NaN is valid in an array alone
            inputs[TOLERANCE] = rest[TOLERANCE] = (tol.dims, tol.data, TOL_VARIABLE.attrs())
            self.twins.pop(TOLERANCE, None)
        self.inputs = chunk_dataset(inputs, self.asked)
        return replace(recipe, var=None, dims=dims or None, tol=None if varies else float(tol)), rest

    def _make_room(self, recipe: Recipe, rest: xr.Dataset) -> tuple[Recipe, xr.Dataset]:
        """An addition replaces what an earlier run added. From anything else it steps aside."""
        renamed = []
        for name, new in recipe.apply(_blank(self.inputs)).items():
            about = new.attrs.get("long_name") if FORMAT_ATTR in rest.attrs else None
            ours = {key for key, old in rest.items() if about and old.attrs.get("long_name") == about}
            choice = find_free_name(str(name), {*rest.variables, *rest.dims} - ours)
            rest = rest.drop_vars([choice], errors="ignore")
            renamed += [(name, choice)] * (choice != str(name))
        return replace(recipe, renamed=tuple(renamed)), rest

    def _derive(self, recipe: Recipe) -> dict[Hashable, xr.Variable]:
        """The variables that the recipe makes."""
        variables = [array.variable for array in self.inputs.data_vars.values()]
        self.shape = block_shape(variables, recipe.dims or (), self.asked)
        derived = {name: _blank(result) for name, result in recipe.apply(_blank(self.inputs)).items()}
        for name, variable in derived.items():
            if name in self.inputs.data_vars:
                variable.encoding = self.inputs[name].encoding
            encoding.refresh(variable)
            self.chunks[name] = tuple((self.shape | self.asked)[dim] for dim in variable.dims)
        return derived

    def _carry(self, rest: xr.Dataset) -> xr.Dataset:
        """The variables that come through unchanged. Those with the same dimensions are copied together."""
        rest = chunk_dataset(rest, self.asked, least=SMALL)
        variables = dict(rest.variables)
        for name, variable in variables.items():
            if name in self.twins:
                variables[name] = encoding.as_stored(self.twins[name])
            else:
                encoding.refresh(variable)
        coords = xr.Coordinates({name: variables.pop(name) for name in rest.coords}, indexes={})
        rest = xr.Dataset(variables, coords, rest.attrs)
        groups: dict[tuple[Hashable, ...], list[Hashable]] = defaultdict(list)
        for name, variable in rest.variables.items():
            if self.growing in variable.dims and (variable.chunks is None or variable.nbytes <= SMALL):
                self._load(variable)
                self.chunks[name] = room_to_grow(variable, self.growing)
            if variable.chunks is not None and variable.size and variable.dtype.kind in "biufcmM":
                groups[variable.dims].append(name)
            else:
                self._load(variable)  # how text is stored depends on all of it
                encoding.check_storable(name, variable)
        self.copies = []
        for names in groups.values():
            group = [rest.variables[name] for name in names]
            whole = [dim for dim in matrix_like(group[0].sizes)[-2:] if dim not in self.asked]
            shape = block_shape(group, whole, self.asked)
            self.copies.append((names, shape))
            self.chunks |= dict.fromkeys(names, tuple(self.asked.get(d, n) for d, n in shape.items()))
        return rest

    def summary(self, counts: Sequence[int]) -> xr.Dataset:
        """What `summary` gives for the source, and `repaired`, from the counts of the flags."""
        return self.cube.labelled(
            make_summary_variables(np.array(counts, np.int64)), {}, dataset=True, on_grid=False
        )

    def pages(self, sink: Sink, receipts: Receipts, target_name: str, *, at_once: bool) -> Pages:
        tangled = []

        def fitted(variable: xr.Variable, shape: chunking.ChunkShape) -> xr.Variable:
            if not needs_rechunk(variable, shape):
                return variable
            tangled.append(variable)
            return variable.copy(deep=False, data=rechunk(variable, shape, anywhere=self.anywhere))

        def sweep(
            name: str, inputs: Variables, outputs: list[Any], shape: chunking.ChunkShape, *how: Any
        ) -> Sweep:
            writers = {key: (self.dims[key], sink.writer(key)) for key in outputs}
            step = Step({key: v.dims for key, v in inputs.items()}, writers, receipts, target_name, *how)
            sizes = {dim: size for v in inputs.values() for dim, size in v.sizes.items()}
            region = {d: slice(self.start.get(d, 0), self.start.get(d, 0) + sizes[d]) for d in shape}
            return Sweep(
                name, {key: fitted(v, shape) for key, v in inputs.items()}, Tiling(region, shape), step
            )

        sweeps = []
        if self.recipe is not None and all(self.inputs.sizes.values()):
            inputs, labels = split_variables(self.inputs)
            sweeps.append(sweep("filter", inputs, self.derived, self.shape, self.recipe, labels))
        for k, (names, shape) in enumerate(self.copies):
            inputs = {name: xr.Variable(tuple(shape), sink.encoded[name]) for name in names}
            sweeps.append(sweep(f"copy{k}", inputs, names, shape, None, {}))
        return Pages(sweeps, at_once=at_once or bool(tangled))


def room_to_grow(variable: xr.Variable, dim: Hashable) -> tuple[int, ...]:
    """Chunks for a small variable that are few to read, however many frames it gains one at a time."""
    shape = {each: max(1, size) for each, size in variable.sizes.items()} | {dim: 1}
    frame = max(1, variable.dtype.itemsize) * prod(shape.values())
    return tuple((shape | {dim: max(1, _ROOM // frame)}).values())


def _blank(obj: Any) -> Any:
    """A Dataset or Variable of the same form, in one lazy chunk that is never computed."""
    import dask.array

    if isinstance(obj, xr.Dataset):
        return obj.assign({name: _blank(obj.variables[name]) for name in obj.data_vars})
    name = f"blank-{uuid.uuid4().hex}"  # for a name of its own, dask would pickle and hash a function
    return obj.copy(deep=False, data=dask.array.empty(obj.shape, dtype=obj.dtype, chunks=-1, name=name))


def _history(ds: xr.Dataset, entry: str) -> str:
    earlier = ds.attrs.get("history") or []
    lines = map(str, earlier) if isinstance(earlier, list | tuple) else [str(earlier).rstrip("\n")]
    return "\n".join([*lines, f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: xr-mueller {__version__} {entry}"])
