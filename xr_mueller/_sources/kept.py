"""A store, which keeps its layout and its variables. Where the accessor could not use them, it gains our matrix."""

from contextlib import suppress

import xarray as xr

from xr_mueller._core.coding import UNWRITTEN, decode, drop_compulsory_fills, unwritten_as_fill, with_labels
from xr_mueller._core.cube import free_name
from xr_mueller._core.layout import Finder, Layout, find_layout, split_variables
from xr_mueller._core.names import are_foreign
from xr_mueller._core.operation import MUELLER
from xr_mueller._core.order import Variables, as_elements, as_text, element_labels
from xr_mueller._errors import MuellerError
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._sources import radar
from xr_mueller._sources.completion import Completion
from xr_mueller._sources.lazy import LABELS
from xr_mueller._sources.matrices import in_our_layout, spelled
from xr_mueller._sources.options import Options
from xr_mueller._sources.twins import TWIN
from xr_mueller._sources.vectors import bands_of, labels_in

UNSETTLED = (
    "xr_mueller_unsettled"  # in the encoding of a store to which the caller has yet to apply `var` and `dims`
)
_BY_ROWS = [[f"{i + base}{j + base}" for i in range(4) for j in range(4)] for base in (0, 1)]


def of_store(raw: xr.Dataset, file: str, options: Options) -> tuple[xr.Dataset, bool]:
    """The store decoded, and whether it has gained our matrix."""
    close = raw.close
    data, coords = split_variables(with_labels(raw))
    if options.frame_dims:  # however much they may look like a matrix
        planes, measured = (
            {},
            {name for name, array in data.items() if {*options.frame_dims} <= {*array.dims}},
        )
        for name in measured:
            unwritten_as_fill(raw.variables[name])
    else:
        if added := _from_attributes(data, coords):
            raw, coords = raw.assign_coords(added), {**coords, **added}
        planes = radar.wanted(data, coords, options, file)
        measured = {name for name, _ in planes.values()} | ({options.var} & data.keys())
        for dims in {None, options.dims} if not planes else ():
            measured.update(Finder(data, coords, None, dims, gaps="planned").possible())
    drop_compulsory_fills(raw, measured)
    for name in raw.variables.keys() - measured:
        raw.variables[name].encoding.pop(UNWRITTEN, None)
    ds = decode(raw.copy(), conventions=True, measured=measured)
    for name, variable in ds.variables.items():
        if at_once := name in ds.xindexes or (name in ds.coords and variable.size <= LABELS):
            variable.load()
        if options.verbatim:
            twin = raw.variables[name].to_base_variable()
            variable.encoding[TWIN] = twin.load() if at_once else twin
    result = ds if options.frame_dims else (_with_radar if planes else _with_completed)(ds, file, options)
    result.set_close(close)
    return result, result is not ds


def _from_attributes(data: Variables, coords: Variables) -> dict[str, xr.Variable]:
    """A coordinate for names of elements or planes that stand in an attribute, as rioxarray keeps those of bands."""
    for array in data.values():
        for dim in bands_of(array):
            for labels in labels_in(array.attrs, array.sizes[dim]):
                named = as_elements(words := as_text(labels))
                news = (
                    [name[-2:] for name in named] not in _BY_ROWS
                    if named
                    else radar.are_planes(words) or (len(words) == 16 and are_foreign(words))
                )
                if news and not element_labels(dim, coords):
                    return {free_name("labels", {*data, *coords}): xr.Variable([dim], labels)}
    return {}


def _with_radar(ds: xr.Dataset, file: str, options: Options) -> xr.Dataset:
    planes = {stem: plane for stem, (_, plane) in radar.wanted(*split_variables(ds), options, file).items()}
    mapping = str(next(iter(planes.values())).attrs.get("grid_mapping"))
    ds = ds.set_coords([mapping] if mapping in ds.data_vars else [])
    used = {dim for plane in planes.values() for dim in plane.dims}
    coords = {name: coord.variable for name, coord in ds.coords.items() if used.issuperset(coord.dims)}
    return _with_matrix(ds, radar.in_our_layout(xr.Dataset(planes, coords)), None)


def _with_completed(ds: xr.Dataset, file: str, options: Options) -> xr.Dataset:
    """Fill a part of a matrix, and work out ratios. Whatever else is wrong is for the accessor to say."""
    try:
        layout = Finder(*split_variables(ds), options.var, options.dims, file, "planned").layout()
    except MuellerError:
        return ds
    if None not in layout.order[1:] and not Completion.of(spelled(ds, layout), symmetric=False):
        return ds
    return _with_matrix(
        ds, in_our_layout(ds[list(layout.names)], layout, file), layout if layout.matrix_dims else None
    )


def _with_matrix(ds: xr.Dataset, ours: xr.Dataset, replaced: Layout | None) -> xr.Dataset:
    result = _in_place_of(ds, ours[MUELLER.name], replaced).assign_attrs(ours.attrs)
    result.encoding = ds.encoding
    return result


def _in_place_of(ds: xr.Dataset, matrix: xr.DataArray, replaced: Layout | None) -> xr.Dataset:
    rest = ds.drop_vars(replaced.names if replaced else ())
    used = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    rest = rest.drop_dims(
        [dim for dim in (replaced.matrix_dims if replaced else ()) if dim not in used], errors="ignore"
    )
    return beside(rest, matrix.to_dataset(name=MUELLER.name))


def beside(rest: xr.Dataset, ours: xr.Dataset) -> xr.Dataset:
    """With our matrix and what goes with it. What was there stays, under names that leave no doubt."""
    names = (*ours.data_vars, *ours[MUELLER.name].dims[-2:])
    rest = rest.rename({name: f"other_{name}" for name in names if name in {*rest.variables, *rest.dims}})
    return rest.assign(ours.data_vars)


def settled(ds: xr.Dataset, options: Options, file: str) -> xr.Dataset:
    """The store as it is or, where the accessor would not find what was chosen, with that in our layout."""
    if options.var is None and options.dims is None:
        return ds
    if options.keep_layout:
        ds.encoding[UNSETTLED] = True
        return ds
    layout = Finder(*split_variables(ds), options.var, options.dims, file).layout()
    with suppress(MuellerError):
        if find_layout(ds) == layout:
            return ds
    result = _in_place_of(ds, to_matrix(ds, var=options.var, dims=options.dims), layout)
    result.encoding = ds.encoding
    result.set_close(ds.close)
    return result
