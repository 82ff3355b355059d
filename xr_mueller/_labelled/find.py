"""Finding the matrix in a Dataset. Where that stays ambiguous, it is never guessed."""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import xarray as xr

from xr_mueller import _elements
from xr_mueller._errors import MuellerError, listing
from xr_mueller._labelled.dimensions import (
    NATURAL,
    Dims,
    Evidence,
    Order,
    flats,
    order_of,
    squares,
    strongest,
)

DimsOption = str | Sequence[Hashable] | None
Variables = Mapping[Any, xr.Variable]

_LAYOUTS = "two dimensions of size 4, one of size 16, or sixteen variables such as m00..m33 or M11..M44"
# Fewer names than these are taken for a coincidence, not for a matrix with elements missing.
_FAMILY = 8


class NoMatrix(MuellerError):
    """Nothing looks like a Mueller matrix."""


class Layout(NamedTuple):
    """Where the matrix is: in one variable with `matrix_dims`, or in a variable for each element."""

    names: tuple[Hashable, ...]
    matrix_dims: Dims
    pixel_dims: Dims
    order: Order
    """For each element, its place along the matrix dimensions or in `names`. None is an m00 of 1."""


def find_layout(ds: xr.Dataset, var: Hashable | None = None, dims: DimsOption = None) -> Layout:
    return search(*split_variables(ds), var, dims)


def split_variables(obj: xr.Dataset | xr.DataArray) -> tuple[Variables, Variables]:
    """The data variables and the coordinates."""
    if isinstance(obj, xr.DataArray):
        return {obj.name: obj.variable}, obj.coords.variables
    names, variables = set(obj.coords), obj.variables
    return {k: v for k, v in variables.items() if k not in names}, {
        k: v for k, v in variables.items() if k in names
    }


def search(data: Variables, coords: Variables, var: Hashable | None, dims: DimsOption) -> Layout:
    chosen = as_dims(dims)
    families = {} if chosen else _families(tuple(data))
    if var is not None and var in data:
        return _in_variable(var, data[var], coords, chosen)
    if var is not None:
        if family := families.get(_elements.fold_prefix(str(var))):
            return _in_family(family, data)
        raise NoMatrix(
            f"There is no variable {var!r}. Choose {listing([*data, *families], 'or')} for var, or --var."
        )
    if len(data) == 1:
        return _in_variable(*next(iter(data.items())), coords, chosen)

    found: list[tuple[Evidence, tuple[str, ...] | list[Hashable]]] = [
        (Evidence.NAME if len(family) >= 15 else Evidence.SIZE, family) for family in families.values()
    ]
    members = {name for family in families.values() for name in family}
    for name, variable in data.items():
        if name not in members and (evidence := _evidence(name, variable, coords, chosen)) is not None:
            found.append((evidence, [name]))
    best = strongest(found)
    if not best:
        if chosen:
            raise NoMatrix(
                f"No variable has the dimensions {listing(chosen)}. {_inventory(data)} Check dims, or --dims."
            )
        raise NoMatrix(f"Found no Mueller matrix. {_inventory(data)} It takes {_LAYOUTS}.")
    if len(best) > 1:
        options = [names[0] if isinstance(names, list) else _prefix(names) for names in best]
        raise MuellerError(
            f"Cannot tell which holds the Mueller matrix: {listing(options, 'or')}. "
            f'Name it: ds.mueller(var="{options[0]}"), or --var {options[0]}.'
        )
    (names,) = best
    return (
        _in_variable(names[0], data[names[0]], coords, chosen)
        if isinstance(names, list)
        else _in_family(names, data)
    )


def as_dims(dims: DimsOption) -> Dims:
    if dims is None:
        return ()
    chosen = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise MuellerError(f"dims is {dims!r}. Name two different dimensions, row first, or one of size 16.")
    return chosen


@lru_cache(64)
def _families(names: tuple[Hashable, ...]) -> dict[str, tuple[str, ...]]:
    return {k: tuple(family) for k, family in _elements.families(names).items() if len(family) >= _FAMILY}


def _prefix(family: Sequence[str]) -> str:
    return next(iter(_elements.families(family)))


def _evidence(name: Hashable, variable: xr.Variable, coords: Variables, chosen: Dims) -> Evidence | None:
    if chosen:
        evidence = Evidence.NAME if set(chosen) <= set(variable.dims) else None
    else:
        evidence = max((each for each, _ in _candidates(variable, coords)), default=None)
    if evidence is None or variable.dtype.kind == "b":
        return None
    if variable.dtype.kind not in "iuf":
        return Evidence.SHAPE
    return Evidence.OURS if name == "mueller_matrix" else evidence


def _candidates(variable: xr.Variable, coords: Variables) -> list[tuple[Evidence, Dims]]:
    sizes = variable.sizes
    return squares(sizes, 4) + flats(sizes, coords)


def _in_variable(name: Hashable, variable: xr.Variable, coords: Variables, chosen: Dims) -> Layout:
    where, sizes = describe(name), variable.sizes
    if len(sizes) < variable.ndim:
        raise MuellerError(f"A dimension occurs twice in {where}: {variable.dims}. Give each its own name.")
    if chosen:
        check_dims(chosen, sizes, where, (4,) if len(chosen) == 2 else None)
    else:
        best = strongest(_candidates(variable, coords))
        if not best:
            raise NoMatrix(
                f"Found no 4 × 4 Mueller matrix in {where}, with sizes {_sizes(variable)}. It takes {_LAYOUTS}. "
                + _hint(sizes)
            )
        chosen = only(best, sizes, where, "Mueller matrix", "ds.mueller(dims={dims}), or --dims {flag}")
    check_real(variable.dtype, where)
    pixel_dims = tuple(dim for dim in variable.dims if dim not in chosen)
    return Layout((name,), chosen, pixel_dims, order_of(chosen, sizes, coords, where))


def check_dims(
    chosen: Dims, sizes: Mapping[Hashable, int], where: str, lengths: Sequence[int] | None
) -> None:
    if absent := [dim for dim in chosen if dim not in sizes]:
        raise NoMatrix(
            f"There is no dimension {listing(absent, 'or')} in {where}. Choose among {listing(sizes)}."
        )
    if lengths and not any([sizes[dim] for dim in chosen] == [length] * 2 for length in lengths):
        have, want = " × ".join(str(sizes[dim]) for dim in chosen), " or ".join(f"{n} × {n}" for n in lengths)
        raise MuellerError(f"{listing(chosen)} of {where} span {have}. Name two dimensions that span {want}.")


def only(best: list[Dims], sizes: Mapping[Hashable, int], where: str, what: str, cure: str) -> Dims:
    """The one candidate, or an error that lists them."""
    if len(best) == 1:
        return best[0]
    involved = [dim for dim in sizes if any(dim in candidate for candidate in best)]
    lengths = " or ".join(map(str, sorted({sizes[dim] for dim in involved})))
    example = [str(dim) for dim in best[-1]]
    written = repr(tuple(example) if len(example) == 2 else example[0]).replace("'", '"')
    raise MuellerError(
        f"Cannot tell which dimensions of {where} hold the {what}: {listing(involved)} all have size {lengths}. "
        f"Name them, row first: {cure.format(dims=written, flag=','.join(example))}."
    )


def _in_family(family: tuple[str, ...], data: Variables) -> Layout:
    names = _arranged(family)
    for name in names:
        if data[name].dtype.kind not in "iuf":
            check_real(data[name].dtype, describe(name))
    # The widest variable sets the order of the dimensions.
    shapes = sorted(dict.fromkeys(data[name].dims for name in names), key=len, reverse=True)
    pixel_dims = tuple(dict.fromkeys(dim for dims in shapes for dim in dims))
    return Layout(names, (), pixel_dims, NATURAL if len(names) == 16 else (None, *range(15)))


@lru_cache(64)
def _arranged(family: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in _elements.arrange(family, "the Dataset") if name is not None)


def check_real(dtype: Any, where: str) -> None:
    if dtype.kind == "c":
        raise MuellerError(
            f"A Mueller matrix is real, but {where} holds complex values. Take .real if the imaginary part is "
            "zero, or convert with from_jones, from_coherency or from_covariance."
        )
    if dtype.kind not in "iuf":
        held = "text" if dtype.kind in "SUT" else f"{dtype} values"
        raise MuellerError(
            f"A Mueller matrix is made of numbers, but {where} holds {held}. Convert with .astype(float)."
        )


def describe(name: Hashable) -> str:
    return "the array" if name is None else repr(name)


def _sizes(variable: xr.Variable) -> str:
    return f"({', '.join(f'{dim}: {size}' for dim, size in variable.sizes.items())})"


def _inventory(data: Variables) -> str:
    shown = [f"{name}{_sizes(variable)}" for name, variable in data.items()]
    return f"The variables are {listing(shown, most=6)}." if shown else "There are no data variables."


def _hint(sizes: Mapping[Hashable, int]) -> str:
    lengths = list(sizes.values())
    if lengths.count(3) >= 2:
        return (
            "A 3 × 3 part cannot be tested; for radar data, convert with from_coherency or from_covariance."
        )
    if lengths.count(2) >= 2:
        return "If these are Jones matrices, convert them with from_jones."
    return "If they are there under unusual names, give them as dims, or --dims."
