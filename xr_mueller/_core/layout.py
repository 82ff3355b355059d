"""Finding the matrix among named arrays, of a Dataset or of a file. What stays ambiguous is never guessed."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import xarray as xr

from xr_mueller._core import matrix_dims as dimensions
from xr_mueller._core import names as elements
from xr_mueller._core.axes import is_pixel_name
from xr_mueller._core.matrix_dims import Evidence, Unnamed, candidates, strongest
from xr_mueller._core.names import SEVERAL, Gaps, are_foreign
from xr_mueller._core.operation import MATRIX, MUELLER, RESULTS, Input
from xr_mueller._core.order import Dims, Order, Variables, may_label_side, order_of
from xr_mueller._errors import MuellerError, NoMatrixError, format_names

Names = tuple[Any, ...]

WHOLE_OR_PART = Input("obj", ((4, 4), (3, 4), (4, 3), (3, 3)))
_LAYOUTS = "one dimension of size 16, two of size 4, or sixteen variables such as m00..m33 or M11..M44"


class Layout(NamedTuple):
    """Where the matrix is: in one variable with `matrix_dims`, or in a variable for each element."""

    names: Names
    matrix_dims: Dims
    pixel_dims: Dims
    order: Order
    """For each element, its place along the matrix dimensions or in `names`."""


class _Candidate(NamedTuple):
    evidence: Evidence
    label: Hashable  # what var= calls it
    names: Names
    minor: bool = False  # error bars, or a lone vector such as sixteen wavelengths


def find_layout(obj: xr.Dataset | xr.DataArray, var: Any = None, dims: Any = None) -> Layout:
    return Finder(*split_variables(obj), var, dims).layout()


def split_variables(obj: xr.Dataset | xr.DataArray) -> tuple[Variables, Variables]:
    """The data variables and the coordinates."""
    if isinstance(obj, xr.DataArray):
        return {obj.name: obj.variable}, obj.coords.variables
    data, coords = dict(obj.variables), {}
    for name in obj.coords:
        coords[name] = data.pop(name)
    return data, coords


def as_dims(dims: Any) -> Dims:
    chosen = () if dims is None else tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if dims is not None and (len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen)):
        raise MuellerError(
            f"The matrix cannot lie along {dims!r}. Name two different dimensions, row first, or one of size 16."
        )
    return chosen


class Finder:
    """A search among `data`, in which None is an array that has not been read. Errors name the `file`.

    With `gaps`, a part of a matrix is found where there is no whole one.
    """

    def __init__(
        self,
        data: Mapping[Any, Any],
        coords: Variables,
        var: Any,
        dims: Any,
        file: str = "",
        gaps: Gaps = "none",
    ) -> None:
        self.gaps = gaps
        self.data, self.coords, self.var, self.dims, self.file = data, coords, var, as_dims(dims), file
        self.in_file = f" in {file!r}" if file else ""

    def layout(self, names: Names = ()) -> Layout:
        """The layout of those `names`, by default of the chosen ones."""
        names = names or self.choose()
        single = len(names) == 1 and self.gaps != "any"
        return self._in_variable(names[0]) if single else self._in_family(names)

    def possible(self) -> list[Hashable]:
        """The names of all that some `var` would choose for the matrix."""
        return [name for each in self._candidates() if not each.minor for name in each.names]

    def choose(self) -> Names:
        """The name of the array that holds the matrices, or the names of their elements."""
        if self.var is not None:
            found = self._named(self.var)
        elif (
            len(self.data) == 1
            and next(iter(self.data.values())) is not None
            and not self._foreign(*self.data)
        ):
            return tuple(self.data)
        else:
            found = self._likeliest()
        if len(found) == 1:
            return found[0].names
        labels = [each.label for each in found]
        if self.file:
            raise MuellerError(
                f"There are several matrices{self.in_file}: {format_names(labels)}. Choose one with var=, or --var."
            )
        raise MuellerError(
            f"Cannot tell which holds the Mueller matrix: {format_names(labels, 'or')}. "
            f'Name it: ds.mueller(var="{labels[0]}"), or --var {labels[0]}.'
        )

    def _named(self, var: Hashable) -> list[_Candidate]:
        """An array by its name or the end of its path; or elements, by their prefix or one of their names."""
        arrays, text = [name for name, array in self.data.items() if array is not None], str(var).strip("/")
        if found := [var] if var in arrays else [name for name in arrays if f"/{name}".endswith(f"/{text}")]:
            return [_Candidate(Evidence.NAME, name, (name,)) for name in found]
        families, element = _families(tuple(self.data), 2 if self.file else SEVERAL), elements.parse(text)
        for prefix in (elements.fold_prefix(text), element and element.prefix):
            if prefix in families:
                return [_Candidate(Evidence.NAME, prefix, families[prefix])]
        families = _families(tuple(self.data), SEVERAL) or families
        choices = [name for name in arrays if not any(name in family for family in families.values())]
        raise NoMatrixError(
            f"There is no {'array' if self.file else 'variable'} {var!r}{self.in_file}. "
            f"Choose {format_names([*choices, *families], 'or')} for var, or --var."
        )

    def _candidates(self) -> list[_Candidate]:
        families = _families(tuple(self.data), SEVERAL)
        members = {name for family in families.values() for name in family}
        found = [
            _Candidate(Evidence.NAME if len(family) >= 15 else Evidence.SIZE, prefix, family)
            for prefix, family in families.items()
            if not self.dims or self._unnamed(family[0])
        ]
        for name, array in self.data.items():
            if name not in members and array is not None and (evidence := self._evidence(name)) is not None:
                vector = evidence <= Evidence.SIZE and array.size == max(array.shape)
                found.append(_Candidate(evidence, name, (name,), vector))
        return found if self.gaps == "none" else self._or_parts(found)

    def _or_parts(self, found: list[_Candidate]) -> list[_Candidate]:
        few = {p: f for p, f in _families(tuple(self.data), elements.FEW).items() if elements.is_meant(p, f)}
        members = {name for family in few.values() if len(family) < SEVERAL for name in family}
        if any(each.names[0] not in members and not each.minor for each in found):
            return found
        parts = [_Candidate(Evidence.SIZE, prefix, family) for prefix, family in few.items()]
        for name, array in self.data.items():
            real = name not in members and array is not None and array.dtype.kind in "iuf"
            if real and not self._foreign(name) and (places := self._places(name, True)):
                parts.append(_Candidate(max(evidence for evidence, _ in places), name, (name,)))
        return parts or found

    def _foreign(self, name: Hashable) -> bool:
        """Whether a file calls an array Psi, say. Naming it, or its dims, overrules that."""
        return (
            bool(self.file and not self.dims)
            and are_foreign([str(name).rpartition("/")[2]])
            and (list(self.data[name].shape).count(4) < 2)
        )

    def _likeliest(self) -> list[_Candidate]:
        if len(found := self._candidates()) > 1:
            return self._strongest(found)
        if not found and self.file and (few := _families(tuple(self.data), 2)):
            # So that the error names the elements that are missing.
            found = [_Candidate(Evidence.SIZE, "", max(few.values(), key=len))]
        if not found and self.dims:
            raise NoMatrixError(
                f"No variable{self.in_file} has the dimensions {format_names(self.dims)}. {self._inventory()} "
                "Check dims, or --dims."
            )
        if not found:
            raise NoMatrixError(
                f"Found no Mueller matrix{self.in_file}. {self._inventory()} It takes {_LAYOUTS}."
            )
        return found

    def _strongest(self, found: list[_Candidate]) -> list[_Candidate]:
        bars = elements.error_bars([each.label for each in found])
        major = [each for each in found if not each.minor and each.label not in bars]

        def gives_way(each: _Candidate, to: _Candidate) -> bool:
            return to.evidence >= each.evidence or min(len(to.names), len(each.names)) > 1

        found = [each for each in found if each in major or not any(gives_way(each, to) for to in major)]
        # Names that tell cannot outweigh an array whose file gives it none.
        most = Evidence.SIZE if any(self._unnamed(each.names[0]) for each in found) else Evidence.NAME
        return strongest([(most if c.evidence is Evidence.NAME else c.evidence, c) for c in found])

    def _unnamed(self, name: Hashable) -> bool:
        return any(isinstance(dim, Unnamed) for dim in getattr(self.data[name], "dims", ()))

    def _evidence(self, name: Hashable) -> Evidence | None:
        variable, evidence = self.data[name], None
        if not self.dims:
            places = self._without_results(name, candidates(variable.sizes, self.coords))
            evidence = max((each for each, _ in places), default=None)
        elif set(dims := dimensions.with_positions(self.dims, variable.dims)) <= set(variable.dims):
            fits = [variable.sizes[dim] for dim in dims] in ([4, 4], [16])
            evidence = Evidence.NAME if fits else Evidence.SHAPE
        if evidence is None or variable.dtype.kind == "b" or self._foreign(name):
            return None
        if variable.dtype.kind not in "iuf":
            return Evidence.SHAPE
        return Evidence.OURS if name == MUELLER.name else evidence

    def _in_variable(self, name: Hashable) -> Layout:
        variable, where = self.data[name], self._describe(name)
        if len(sizes := variable.sizes) < variable.ndim:
            raise MuellerError(
                f"A dimension occurs twice in {where}: {variable.dims}. Give each its own name."
            )
        partly = self.gaps != "none" and variable.dtype.kind != "c"
        if self.dims:
            square = WHOLE_OR_PART if partly else MATRIX
            dims = dimensions.spanned(self.dims, sizes, where, square if len(self.dims) == 2 else None)
        elif best := strongest(self._places(name, partly)):
            dims = dimensions.only(best, sizes, where, "" if self.file else "ds.mueller(")
        else:
            raise NoMatrixError(
                f"Found no Mueller matrix in {where}, with sizes {_sizes(variable)}. It takes {_LAYOUTS}. "
                + self._hint(name)
            )
        check_real(variable.dtype, where)
        pixel_dims = tuple(dim for dim in variable.dims if dim not in dims)
        return Layout((name,), dims, pixel_dims, order_of(dims, sizes, self.coords, where, self.gaps))

    def _places(self, name: Hashable, partly: bool) -> dimensions.Found:
        sizes = self.data[name].sizes
        found = candidates(sizes, self.coords)
        if self.gaps == "edge":
            found += dimensions.oblongs(sizes)
        elif partly and not found:
            found = dimensions.parts(sizes, self.coords)
        return self._without_results(name, found)

    def _without_results(self, name: Hashable, found: dimensions.Found) -> dimensions.Found:
        """Drop the candidates that are a table of results, such as the margins at 4 × 4 sites.

        Where nothing but its shape speaks for a matrix, the name of a result or the labels of pixels are enough.
        """
        if not found or _is_result(name, self.data[name].attrs):
            return []
        return [each for each in found if each[0] > Evidence.SHAPE or not self._may_be_table(name, each[1])]

    def _may_be_table(self, name: Hashable, dims: Dims) -> bool:
        long_name = str(self.data[name].attrs.get("long_name"))
        if any(_is_called(name, result) or long_name == description for result, description in RESULTS):
            return True
        labelled = [dim for dim in dims if is_pixel_name(dim) and dim in self.coords]
        return len(dims) == 2 and not all(may_label_side(self.coords[dim]) for dim in labelled)

    def _in_family(self, family: Names) -> Layout:
        names, order = _arranged(family, repr(self.file) if self.file else "the Dataset", self.gaps)
        for name in names:
            if self.data[name].dtype.kind not in "iuf":
                check_real(self.data[name].dtype, self._describe(name))
        # The widest variable sets the order of the dimensions.
        shapes = sorted(dict.fromkeys(self.data[name].dims for name in names), key=len, reverse=True)
        return Layout(names, (), tuple(dict.fromkeys(dim for dims in shapes for dim in dims)), order)

    def _describe(self, name: Hashable) -> str:
        return repr(f"{self.file}:{name}" if name else self.file) if self.file else _describe(name)

    def _inventory(self) -> str:
        shown = [f"{name}{'' if array is None else _sizes(array)}" for name, array in self.data.items()]
        return (
            f"The variables are {format_names(shown, most=6)}." if shown else "There are no data variables."
        )

    def _hint(self, name: Hashable) -> str:
        if _is_result(name, self.data[name].attrs):
            return "This is a result: give the matrices from which it was computed."
        lengths = list(self.data[name].shape)
        if lengths.count(3) >= 2:
            return "Give a 3 × 3 part to from_partial; for radar data, convert with from_coherency or from_covariance."
        if 3 in lengths and 4 in lengths and not self.file:
            return "If the last row or column was not measured, convert with from_partial."
        if lengths.count(2) >= 2:
            return "If these are Jones matrices, convert them with from_jones."
        if self.file:
            return "If the file is the image of one element, give its folder."
        return "If they are there under unusual names, give them as dims, or --dims."


def find_core(array: xr.DataArray, wanted: Input, dims: Any, function: str) -> Layout:
    """Where an array has the core of an input that is no Mueller matrix. Only a square is found unasked."""
    where, sizes = _describe(array.name), array.sizes
    sides = [shape[0] for shape in wanted.shapes if wanted.rank == 2 and shape[0] and shape[0] == shape[1]]
    if chosen := as_dims(dims):
        chosen = dimensions.spanned(chosen, sizes, where, wanted)
    elif best := strongest([found for side in sides for found in dimensions.squares(sizes, side)]):
        chosen = dimensions.only(best, sizes, where, f"{function}(array, ")
    elif wanted.rank:
        raise MuellerError(
            f"Found no {wanted.spans()} matrix in {where}, with sizes {dict(sizes)}. Name its dims, row first."
        )
    return Layout((array.name,), chosen, tuple(dim for dim in array.dims if dim not in chosen), ())


def _is_result(name: Hashable, attrs: Mapping[Hashable, object]) -> bool:
    """Whether a variable has both the name and the long name of one of our results.

    One of the two is not enough: arithmetic can hand the attributes of a result on to a matrix.
    """
    if name == MUELLER.name or not attrs:  # the usual cases, which need no search
        return False
    long_name = str(attrs.get("long_name"))
    return any(long_name == description and _is_called(name, result) for result, description in RESULTS)


def _is_called(name: Hashable, result: str) -> bool:
    """Whether a variable has the name of a result, also in a group, or with the prefix that avoids a clash."""
    last = str(name).rpartition("/")[2]
    return result in (last, last.removeprefix("mueller_"))


@lru_cache(64)
def _families(names: Names, least: int) -> dict[str, Names]:
    return {key: tuple(family) for key, family in elements.families(names).items() if len(family) >= least}


@lru_cache(64)
def _arranged(family: Names, where: str, gaps: Gaps) -> tuple[Names, Order]:
    order = elements.arrange(family, where, gaps)
    names = tuple(filter(None, order))
    return names, tuple(names.index(name) if name else None for name in order)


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


def _describe(name: Hashable) -> str:
    return "the array" if name is None else repr(name)


def _sizes(variable: xr.Variable) -> str:
    return f"({', '.join(f'{dim}: {size}' for dim, size in variable.sizes.items())})"
