"""Find the Mueller matrix among the named arrays of a Dataset or a file. Anything ambiguous is an error.

The search has two steps.

1. Choose the arrays: one array that holds whole matrices, or a family of arrays with one element each, such as M11
   to M44. The user's `var` decides, if it is given. Otherwise the candidate with the strongest `Evidence` wins:

   - ``mueller_matrix(row, col)`` wins against ``raw(row, col)``, because it has our own name.
   - ``M(row, col)`` wins against ``gains(a: 4, b: 4)``, because the names of its dimensions mark a matrix.
   - ``M`` wins against ``M_err``, and against a vector of sixteen wavelengths: those are minor candidates.
   - ``before(row, col)`` and ``after(row, col)`` tie. The error asks for `var`.
   - A result of ours, such as the margins at 4 × 4 sites, is no candidate.

2. Find the dimensions of the matrix (`matrix_dims`) and the order of its elements (`order`, `names`).
"""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.axes import is_pixel_name
from xr_mueller._core.matrix_dims import (
    DimsCandidates,
    Evidence,
    UnnamedDim,
    check_chosen_dims,
    find_edgeless_candidates,
    find_matrix_candidates,
    find_partial_candidates,
    find_square_candidates,
    normalize_dims,
    require_one_candidate,
    resolve_dim_positions,
    select_strongest,
)
from xr_mueller._core.names import (
    MIN_ELEMENTS,
    MIN_PREFIXED_ELEMENTS,
    AllowedGaps,
    are_other_quantities,
    find_uncertainty_names,
    group_families,
    is_matrix_family,
    normalize_prefix,
    order_elements,
    parse_element,
)
from xr_mueller._core.operation import (
    MATRIX_INPUT,
    MUELLER_OUTPUT,
    Input,
    is_known_result,
    resembles_known_result,
)
from xr_mueller._core.order import Dims, Order, Variables, find_element_order, has_stokes_labels
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, quote_path

PARTIAL_MATRIX_INPUT = Input("obj", ((4, 4), (3, 4), (4, 3), (3, 3)))
"""A Mueller matrix whose last row or column may be missing."""

_LAYOUTS_HINT = (
    "A matrix needs one dimension of size 16, two of size 4, "
    "or sixteen variables such as m00..m33 or M11..M44."
)

ArrayNames = tuple[Any, ...]
"""Names of arrays."""


class Layout(NamedTuple):
    """Where the matrix is: in one variable, along its `matrix_dims`, or in one variable for each element."""

    names: ArrayNames  # of the one variable, or of the variables of the elements
    matrix_dims: Dims  # one, or two with the row first. Empty if each element is a variable
    pixel_dims: Dims  # all other dimensions of those variables
    order: Order  # for each element, its flat position along `matrix_dims`, or its position in `names`


class _Candidate(NamedTuple):
    """One array, or one family of arrays, that could hold the matrix."""

    evidence: Evidence
    label: Hashable  # the value of `var` that chooses it: the name of the array, or the prefix of the family
    names: ArrayNames  # of its arrays
    is_vector: bool = False  # it is only sixteen numbers without labels, which may well be wavelengths


def find_layout(obj: xr.Dataset | xr.DataArray, var: Hashable = None, dims: object = None) -> Layout:
    """Return where an xarray object holds its Mueller matrix. `var` and `dims` are the user's arguments."""
    return MatrixFinder(*split_variables(obj), var, dims).find_layout()


def find_core_layout(array: xr.DataArray, spec: Input, dims: object, function_name: str) -> Layout:
    """Return the core dimensions of an input that is not a Mueller matrix, such as a Jones matrix.

    Only a square matrix is found without `dims`. `function_name` is the function that the user has called.
    """
    where = _format_array_name(array.name)
    sizes = array.sizes
    core_dims = normalize_dims(dims)
    if core_dims:
        core_dims = check_chosen_dims(core_dims, sizes, where, spec)
    elif spec.core_ndim:
        candidates = []
        for shape in spec.shapes:
            if spec.core_ndim == 2 and shape[0] and shape[0] == shape[1]:
                candidates += find_square_candidates(sizes, shape[0])
        if not candidates:
            raise MuellerError(
                f"Found no {spec.format_shapes()} matrix in {where}, with sizes {dict(sizes)}. "
                "Name its dims, row first."
            )
        core_dims = require_one_candidate(
            select_strongest(candidates), sizes, where, call_start=f"{function_name}(array, ", has_flag=False
        )
    pixel_dims = tuple(dim for dim in array.dims if dim not in core_dims)
    return Layout((array.name,), core_dims, pixel_dims, ())


def split_variables(obj: xr.Dataset | xr.DataArray) -> tuple[Variables, Variables]:
    """Return the data variables and the coordinates of an xarray object."""
    if isinstance(obj, xr.DataArray):
        return {obj.name: obj.variable}, obj.coords.variables
    data = dict(obj.variables)
    coords = {name: data.pop(name) for name in obj.coords}
    return data, coords


def check_real(dtype: np.dtype, where: str) -> None:
    """Raise unless the dtype is one of real numbers. `where` names the array in the error."""
    if dtype.kind == "c":
        raise MuellerError(
            f"A Mueller matrix is real, but {where} holds complex values. Take .real if the imaginary part is "
            "zero, or convert with from_jones, from_coherency or from_covariance."
        )
    if dtype.kind not in "iuf":
        content = "text" if dtype.kind in "SUT" else f"{dtype} values"
        raise MuellerError(
            f"A Mueller matrix is made of numbers, but {where} holds {content}. Convert with .astype(float)."
        )


class MatrixFinder:
    """A search for the matrix among some arrays.

    `data` holds the variables by name. An array that has not been read is None: it can be found only as an element,
    by its name. `var` and `dims` are the user's arguments. `file` is the name of the file that the arrays come from,
    or empty for an xarray object. Unless `gaps` is "none", a part of a matrix is found where there is no whole one.
    """

    def __init__(
        self,
        data: Mapping[Any, Any],
        coords: Variables,
        var: Hashable,
        dims: object,
        file: str = "",
        gaps: AllowedGaps = "none",
    ) -> None:
        self._data = data
        self._coords = coords
        self._var = var
        self._dims = normalize_dims(dims)
        self._file = file
        self._gaps = gaps
        self._in_file = f" in {quote_path(file)}" if file else ""  # for errors

    def find_layout(self, names: ArrayNames = ()) -> Layout:
        """Return the layout of the matrix in the arrays with these `names`. By default, choose the arrays first."""
        names = names or self.choose_arrays()
        # With any gaps allowed, a single array is one element, and not a whole matrix.
        if len(names) == 1 and self._gaps != "any":
            return self._find_array_layout(names[0])
        return self._find_family_layout(names)

    def choose_arrays(self) -> ArrayNames:
        """Return the name of the array that holds the matrices, or the names of the arrays of their elements."""
        if self._var is not None:
            candidates = self._match_var()
        elif self._has_only_one_array():
            return tuple(self._data)
        else:
            candidates = self._find_best_candidates()
        if len(candidates) == 1:
            return candidates[0].names

        labels = [candidate.label for candidate in candidates]
        if self._file:
            raise MuellerError(
                f"There are several matrices{self._in_file}: {format_names(labels)}. Choose one with var=, or --var."
            )
        raise MuellerError(
            f"Cannot tell which holds the Mueller matrix: {format_names(labels, 'or')}. "
            f'Name it: ds.mueller(var="{labels[0]}"), or --var {labels[0]}.'
        )

    def list_possible_arrays(self) -> list[Hashable]:
        """Return the names of all arrays that could hold a matrix or an element, except plain vectors."""
        candidates = [candidate for candidate in self._list_candidates() if not candidate.is_vector]
        return [name for candidate in candidates for name in candidate.names]

    def _has_only_one_array(self) -> bool:
        """Return whether there is nothing to choose: one array, which is read and is not named as another quantity."""
        if len(self._data) != 1:
            return False
        ((name, array),) = self._data.items()
        return array is not None and not self._is_other_quantity(name)

    def _match_var(self) -> list[_Candidate]:
        """Return what `var` names. Raise if it names nothing.

        `var` may be the name of an array, the end of its path, the prefix of a family, or the name of one element.
        """
        array_names = [name for name, array in self._data.items() if array is not None]
        text = str(self._var).strip("/")
        if self._var in array_names:
            matches = [self._var]
        else:
            matches = [name for name in array_names if f"/{name}".endswith(f"/{text}")]
        if matches:
            return [_Candidate(Evidence.NAME, name, (name,)) for name in matches]

        by_prefix = self._get_families(min_size=2 if self._file else MIN_ELEMENTS)
        prefix = normalize_prefix(text)
        element = parse_element(text)
        if prefix not in by_prefix and element is not None:
            prefix = element.prefix
        if prefix in by_prefix:
            return [_Candidate(Evidence.NAME, prefix, by_prefix[prefix])]

        by_prefix = self._get_families(min_size=MIN_ELEMENTS) or by_prefix
        members = {name for family in by_prefix.values() for name in family}
        choices = [name for name in array_names if name not in members]
        raise NoMatrixError(
            f"There is no {'array' if self._file else 'variable'} {self._var!r}{self._in_file}. "
            f"Choose {format_names([*choices, *by_prefix], 'or')} for var, or --var."
        )

    def _find_best_candidates(self) -> list[_Candidate]:
        """Return the best candidate, or several if they tie. Raise if there is none."""
        candidates = self._list_candidates()
        if len(candidates) > 1:
            return self._select_best(candidates)
        if candidates:
            return candidates

        small_families = self._get_families(min_size=2) if self._file else {}
        if small_families:
            # Take the largest, so that the error of the next step names the elements that are missing.
            return [_Candidate(Evidence.SIZE, "", max(small_families.values(), key=len))]
        if self._dims:
            raise NoMatrixError(
                f"No variable{self._in_file} has the dimensions {format_names(self._dims)}. "
                f"{self._format_variables()} Check dims, or --dims."
            )
        raise NoMatrixError(
            f"Found no Mueller matrix{self._in_file}. {self._format_variables()} {_LAYOUTS_HINT}"
        )

    def _list_candidates(self) -> list[_Candidate]:
        """Return every family and every other array that could hold the matrix."""
        candidates = []
        members: set[Hashable] = set()
        for prefix, family in self._get_families(min_size=MIN_ELEMENTS).items():
            members.update(family)
            # `dims` asks for a matrix within one array. That rules a family out, unless its axes have no names.
            if not self._dims or self._has_unnamed_dims(family[0]):
                evidence = Evidence.NAME if len(family) >= 15 else Evidence.SIZE  # m00 may be absent
                candidates.append(_Candidate(evidence, prefix, family))

        for name, array in self._data.items():
            if name in members or array is None:
                continue
            array_evidence = self._rate_array(name)
            if array_evidence is not None:
                is_vector = array_evidence <= Evidence.SIZE and array.size == max(array.shape)
                candidates.append(_Candidate(array_evidence, name, (name,), is_vector))

        if self._gaps == "none":
            return candidates
        return self._list_partial_candidates(candidates) or candidates

    def _list_partial_candidates(self, whole_candidates: list[_Candidate]) -> list[_Candidate]:
        """Return the candidates for a part of a matrix. There are none if a serious whole candidate exists.

        A whole candidate is not serious if it is a plain vector, or if it is itself an element of a small family.
        """
        by_prefix = {
            prefix: family
            for prefix, family in self._get_families(min_size=MIN_PREFIXED_ELEMENTS).items()
            if is_matrix_family(prefix, family)
        }
        members = {name for family in by_prefix.values() if len(family) < MIN_ELEMENTS for name in family}
        if any(not whole.is_vector and whole.names[0] not in members for whole in whole_candidates):
            return []

        candidates = [_Candidate(Evidence.SIZE, prefix, family) for prefix, family in by_prefix.items()]
        for name, array in self._data.items():
            if (
                name in members
                or array is None
                or array.dtype.kind not in "iuf"
                or self._is_other_quantity(name)
            ):
                continue
            dims_candidates = self._find_dims_candidates(name, allow_partial=True)
            if dims_candidates:
                candidates.append(_Candidate(max(evidence for evidence, _ in dims_candidates), name, (name,)))
        return candidates

    def _rate_array(self, name: Hashable) -> Evidence | None:
        """Return the evidence that one array holds whole matrices, or None if it cannot."""
        variable = self._data[name]
        if self._dims:
            dims = resolve_dim_positions(self._dims, variable.dims)
            if not set(dims) <= set(variable.dims):
                return None
            fits = [variable.sizes[dim] for dim in dims] in ([4, 4], [16])
            evidence = Evidence.NAME if fits else Evidence.SHAPE
        else:
            candidates = self._drop_results(name, find_matrix_candidates(variable.sizes, self._coords))
            if not candidates:
                return None
            evidence = max(evidence for evidence, _ in candidates)

        if variable.dtype.kind == "b" or self._is_other_quantity(name):
            return None
        if variable.dtype.kind not in "iuf":  # chosen only as a last resort, and then refused for its dtype
            return Evidence.SHAPE
        return Evidence.OURS if name == MUELLER_OUTPUT.name else evidence

    def _select_best(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """Drop the minor candidates that lose to a major one, and return the strongest of the rest.

        Minor candidates are plain vectors and uncertainties.
        """
        uncertainties = find_uncertainty_names([candidate.label for candidate in candidates])
        majors = [
            candidate
            for candidate in candidates
            if not candidate.is_vector and candidate.label not in uncertainties
        ]
        remaining = [
            candidate
            for candidate in candidates
            if candidate in majors or not any(_loses_to_major(candidate, major) for major in majors)
        ]
        # An array whose file gives its axes no names cannot show evidence by name, so no other may win by that.
        ignore_names = any(self._has_unnamed_dims(candidate.names[0]) for candidate in remaining)
        rated = []
        for candidate in remaining:
            is_downgraded = ignore_names and candidate.evidence is Evidence.NAME
            rated.append((Evidence.SIZE if is_downgraded else candidate.evidence, candidate))
        return select_strongest(rated)

    def _get_families(self, min_size: int) -> dict[str, ArrayNames]:
        return _group_families(tuple(self._data), min_size)

    def _has_unnamed_dims(self, name: Hashable) -> bool:
        return any(isinstance(dim, UnnamedDim) for dim in getattr(self._data[name], "dims", ()))

    def _is_other_quantity(self, name: Hashable) -> bool:
        """Return whether a file names an array as another quantity, such as Psi.

        The user's `var` or `dims` overrule the name, and so do two dimensions of size 4.
        """
        if not self._file or self._dims:
            return False
        return are_other_quantities([str(name).rpartition("/")[2]]) and self._data[name].shape.count(4) < 2

    def _find_array_layout(self, name: Hashable) -> Layout:
        """Return the layout of a matrix that lies within one array."""
        variable = self._data[name]
        dims = self.find_matrix_dims(name)
        pixel_dims = tuple(dim for dim in variable.dims if dim not in dims)
        order = find_element_order(dims, variable.sizes, self._coords, self._format_name(name), self._gaps)
        return Layout((name,), dims, pixel_dims, order)

    def find_matrix_dims(self, name: Hashable) -> Dims:
        """Return the dimensions of one array that hold the matrix, the row first."""
        variable = self._data[name]
        sizes = variable.sizes
        where = self._format_name(name)
        if len(sizes) < variable.ndim:
            raise MuellerError(
                f"A dimension occurs twice in {where}: {variable.dims}. Give each its own name."
            )

        # A complex 3 × 3 matrix is radar data, and not a part of a Mueller matrix.
        allow_partial = self._gaps != "none" and variable.dtype.kind != "c"
        if len(self._dims) == 2:
            dims = check_chosen_dims(
                self._dims, sizes, where, PARTIAL_MATRIX_INPUT if allow_partial else MATRIX_INPUT
            )
        elif self._dims:  # the size of a single dimension is checked together with its labels
            dims = check_chosen_dims(self._dims, sizes, where, spec=None)
        else:
            best = select_strongest(self._find_dims_candidates(name, allow_partial=allow_partial))
            if not best:
                raise NoMatrixError(
                    f"Found no Mueller matrix in {where}, with sizes {_format_sizes(variable)}. "
                    f"{_LAYOUTS_HINT} {self._suggest_hint(name)}"
                )
            call_start = "" if self._file else "ds.mueller("
            dims = require_one_candidate(best, sizes, where, call_start=call_start, has_flag=True)

        check_real(variable.dtype, where)
        return dims

    def _find_dims_candidates(self, name: Hashable, *, allow_partial: bool) -> DimsCandidates:
        """Return the dimensions of one array that could hold the matrix, or an allowed part of it."""
        sizes = self._data[name].sizes
        candidates = find_matrix_candidates(sizes, self._coords)
        if self._gaps == "edge":
            candidates += find_edgeless_candidates(sizes)
        elif allow_partial and not candidates:
            candidates = find_partial_candidates(sizes, self._coords)
        return self._drop_results(name, candidates)

    def _drop_results(self, name: Hashable, candidates: DimsCandidates) -> DimsCandidates:
        """Drop the candidates that are a table of results, such as the margins at 4 × 4 sites.

        If only the shape speaks for a matrix, weaker signs of a table are enough.
        """
        if not candidates or is_known_result(name, self._data[name].attrs):
            return []
        return [
            (evidence, dims)
            for evidence, dims in candidates
            if evidence > Evidence.SHAPE or not self._may_be_table(name, dims)
        ]

    def _may_be_table(self, name: Hashable, dims: Dims) -> bool:
        """Return whether an array is named like a result, or two `dims` are labelled like pixels."""
        if resembles_known_result(name, self._data[name].attrs):
            return True
        pixel_coords = [self._coords[dim] for dim in dims if is_pixel_name(dim) and dim in self._coords]
        return len(dims) == 2 and not all(map(has_stokes_labels, pixel_coords))

    def _find_family_layout(self, family: ArrayNames) -> Layout:
        """Return the layout of a matrix that has one array for each element."""
        where = quote_path(self._file) if self._file else "the Dataset"
        names, order = _sort_family(family, where, self._gaps)
        for name in names:
            dtype = self._data[name].dtype
            if dtype.kind not in "iuf":  # tested here, because formatting sixteen names would slow every call
                check_real(dtype, self._format_name(name))
        # The variable with the most dimensions sets their order.
        distinct_dims = sorted(dict.fromkeys(self._data[name].dims for name in names), key=len, reverse=True)
        pixel_dims = tuple(dict.fromkeys(dim for dims in distinct_dims for dim in dims))
        return Layout(names, (), pixel_dims, order)

    def _format_name(self, name: Hashable) -> str:
        """Return how errors name an array."""
        if not self._file:
            return _format_array_name(name)
        return quote_path(f"{self._file}:{name}" if name else self._file)

    def _format_variables(self) -> str:
        """Return a sentence that lists the arrays and their sizes."""
        if not self._data:
            return "There are no data variables."
        shown = [
            f"{name}{'' if array is None else _format_sizes(array)}" for name, array in self._data.items()
        ]
        return f"The variables are {format_names(shown, max_items=6)}."

    def _suggest_hint(self, name: Hashable) -> str:
        """Return the most likely remedy for an array that holds no Mueller matrix."""
        variable = self._data[name]
        shape = variable.shape
        if is_known_result(name, variable.attrs):
            return "This is a result: give the matrices from which it was computed."
        if shape.count(3) >= 2:
            return "Give a 3 × 3 part to from_partial; for radar data, convert with from_coherency or from_covariance."
        if 3 in shape and 4 in shape and not self._file:
            return "If the last row or column was not measured, convert with from_partial."
        if 12 in shape and self._file:
            return "If twelve values are the first three rows, give their order with order=, or --order."
        if shape.count(2) >= 2:
            return "If these are Jones matrices, convert them with from_jones."
        if self._file:
            return "If the file is the image of one element, give its folder."
        return "If they are there under unusual names, give them as dims, or --dims."


def _loses_to_major(minor: _Candidate, major: _Candidate) -> bool:
    """Return whether a minor candidate is dropped: if its evidence is not stronger, or if both are families."""
    return major.evidence >= minor.evidence or (len(major.names) > 1 and len(minor.names) > 1)


@lru_cache(64)
def _group_families(names: ArrayNames, min_size: int) -> dict[str, ArrayNames]:
    """Return the families of at least `min_size` names, by prefix. Cached, because every call asks for them."""
    return {
        prefix: tuple(family) for prefix, family in group_families(names).items() if len(family) >= min_size
    }


@lru_cache(64)
def _sort_family(family: ArrayNames, where: str, gaps: AllowedGaps) -> tuple[ArrayNames, Order]:
    """Return the names of a family row by row, and the position of each of the sixteen elements among them."""
    sixteen = order_elements(family, where, gaps)
    names = tuple(name for name in sixteen if name)
    return names, tuple(names.index(name) if name else None for name in sixteen)


def _format_array_name(name: Hashable) -> str:
    return "the array" if name is None else repr(name)


def _format_sizes(variable: xr.Variable) -> str:
    return f"({', '.join(f'{dim}: {size}' for dim, size in variable.sizes.items())})"
