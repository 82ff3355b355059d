"""Find the planes of a radar matrix among some arrays, and convert them to Mueller matrices.

This serves a file, a store and data in memory alike. `radar_names` has the rules for the names of the planes.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.blockwise import apply_blockwise
from xr_mueller._core.coding import decode_variable
from xr_mueller._core.cube import find_free_name, get_grid_mapping_entry, make_matrix_array, make_matrix_sizes
from xr_mueller._core.duck_arrays import dequantify, is_chunked
from xr_mueller._core.layout import MatrixFinder, split_variables
from xr_mueller._core.operation import MUELLER_OUTPUT, PACKED_MUELLER_OUTPUT, Input, operation
from xr_mueller._core.order import Variables, read_labels_along
from xr_mueller._core.radar_names import (
    MAX_PLANES,
    RadarMatrix,
    are_plane_names,
    choose_matrix,
    format_plane_name,
    get_family,
    is_named_by_channels,
    list_matrices,
    parse_plane_name,
)
from xr_mueller._engine import Lanes
from xr_mueller._engine.runner import run_kernel
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, quote_path
from xr_mueller._math.algebra import Complex, join_complex
from xr_mueller._math.coherency import (
    CHANNEL_BASES,
    LEXICOGRAPHIC_BASES,
    MAX_ASYMMETRY,
    PAULI_BASES,
    mueller_from_jones,
    mueller_from_moments,
)

_PLANE_COUNTS = (4, 6, 8, 9, 10, 16, MAX_PLANES)  # how many planes a whole matrix can have
_BASES_BY_FAMILY = {"t": PAULI_BASES, "c": LEXICOGRAPHIC_BASES, "products": CHANNEL_BASES}


class Plane(NamedTuple):
    """One plane of a radar matrix."""

    # The name of the array that is this plane, or that has it as a band.
    array_name: Hashable
    variable: xr.Variable


class RadarPlanes(NamedTuple):
    """A radar matrix, and its planes by their names."""

    matrix: RadarMatrix
    planes: dict[str, Plane]

    @property
    def array_names(self) -> list[Hashable]:
        return list(dict.fromkeys(plane.array_name for plane in self.planes.values()))


def find_radar_planes(
    data: Variables, coords: Variables, var: Hashable = None, dims: object = None, file: str = ""
) -> RadarPlanes | None:
    """Return the radar matrix that is to be read. Raise if some of its planes are missing.

    Return None if there are no planes, or if the user's `var` or `dims` ask for something else. Also return None if
    there is a Mueller matrix beside the planes, unless `var` asks for the planes. `file` is as for `MatrixFinder`.
    """
    planes = {} if dims else list_planes(data, coords)
    if not planes:
        return None
    types = {name: plane.variable.dtype.kind == "c" for name, plane in planes.items()}
    array_names = {plane.array_name for plane in planes.values()}
    kind = None
    if var is None:
        others = {name: array for name, array in data.items() if name not in array_names}
        if MatrixFinder(others, coords, None, None, file).list_possible_arrays():
            return None
    elif any(matrix.kind.startswith(str(var).upper()) for matrix in list_matrices(types)):
        kind = str(var)
    elif var not in array_names:
        return None

    where = quote_path(file) if file else "the Dataset"
    matrix = choose_matrix(types, kind, where)
    missing = [name for name in matrix.plane_names if name not in planes]
    if missing:
        error_type = NoMatrixError if is_named_by_channels(missing[0]) or not file else MuellerError
        raise error_type(
            f"Planes of the radar matrix are missing from {where}: {format_names(map(format_plane_name, missing))}. "
            "Add them. Dual-polarisation data does not give a Mueller matrix."
        )
    return RadarPlanes(matrix, {name: planes[name] for name in matrix.plane_names})


def list_planes(data: Variables, coords: Variables) -> dict[str, Plane]:
    """Return the planes among the arrays and among their labelled bands.

    Names such as T11 or S12 can also be those of Mueller elements, and HH that of a camera frame. So the planes of a
    family count only if one of them is complex, or is named as a real or an imaginary part.
    """
    band_labels = find_band_labels(data, coords)
    planes: dict[str, Plane] = {}
    repeated = set()
    for array_name, array in data.items():
        for name, band in _split_into_planes(array_name, array, band_labels):
            if get_family(name) == "channels" and not _is_complex_or_part(name, band):
                continue  # an intensity, or a table for the calibration of that channel
            if name in planes:
                repeated.add(name)
            planes[name] = Plane(array_name, band)
    # A name that occurs twice belongs to two scenes, between which the user must choose with group=.
    planes = {name: plane for name, plane in planes.items() if name not in repeated}
    families = {
        get_family(name) for name, plane in planes.items() if _is_complex_or_part(name, plane.variable)
    }
    return {name: plane for name, plane in planes.items() if get_family(name) in {"products", *families}}


def find_band_labels(data: Variables, coords: Variables) -> dict[Hashable, list[str]]:
    """Return the names of the planes along each dimension that a coordinate labels with such names."""
    dims = [dim for array in data.values() for dim, size in array.sizes.items() if size in _PLANE_COUNTS]
    band_labels = {}
    for dim in dict.fromkeys(dims):
        for labels in read_labels_along(dim, coords).values():
            if are_plane_names(labels):
                band_labels[dim] = [str(parse_plane_name(label)) for label in labels]
    return band_labels


def _is_complex_or_part(name: str, plane: xr.Variable) -> bool:
    return "_" in name or plane.dtype.kind == "c"


def _split_into_planes(
    array_name: Hashable, array: xr.Variable, band_labels: Mapping[Hashable, list[str]]
) -> list[tuple[str, xr.Variable]]:
    """Return the name and the values of each band of an array, or of the whole array if it is named as a plane.

    An array with such labels along two dimensions is a covariance matrix, and has no planes.
    """
    band_dims = [dim for dim in array.dims if dim in band_labels]
    if len(band_dims) == 1:
        (dim,) = band_dims
        return [(label, array.isel({dim: index})) for index, label in enumerate(band_labels[dim])]
    name = parse_plane_name(array_name)
    return [] if name is None or band_dims else [(name, array)]


def use_radar_planes(obj: Any, var: Hashable, dims: object) -> tuple[Any, Hashable]:
    """Return an xarray object with Mueller matrices in place of its radar planes, and the `var` for that object.

    Return any other object, and `var`, as they are.
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray) or not find_radar_planes(
        *split_variables(obj), var, dims
    ):
        return obj, var
    plain = dequantify(obj if isinstance(obj, xr.Dataset) else obj.to_dataset(name=MUELLER_OUTPUT.name))
    found = find_radar_planes(*split_variables(plain), var if isinstance(obj, xr.Dataset) else None)
    assert found is not None
    planes = {name: decode_variable(plane.variable, plain.attrs) for name, plane in found.planes.items()}
    matrices = convert_plane_variables(found.matrix, planes, plain)
    if isinstance(obj, xr.DataArray):
        return matrices, None
    rest = plain.drop_vars(found.array_names)
    name = find_free_name(MUELLER_OUTPUT.name, rest.variables)
    return rest.assign({name: matrices}), name


def convert_plane_variables(
    matrix: RadarMatrix, planes: Mapping[str, xr.Variable], source: xr.Dataset
) -> xr.DataArray:
    """Return the Mueller matrices of decoded planes, with the coordinates of `source`. Chunked planes stay lazy."""
    variables = [planes[name] for name in matrix.plane_names]
    widest = max(variables, key=lambda variable: variable.ndim)
    sizes = {dim: size for variable in (widest, *variables) for dim, size in variable.sizes.items()}
    arrays = [variable.set_dims(sizes).data for variable in variables]
    if any(map(is_chunked, arrays)):
        result = ((4, 4), get_matrix_dtype(variables))
        convert = partial(_convert_block_arguments, matrix)
        data = apply_blockwise(convert, "from_planes", [0] * len(arrays), [result], *arrays)
    else:
        data = convert_blocks(matrix, arrays)

    attrs = MUELLER_OUTPUT.attrs(widest.attrs.get("units", "1")) | get_grid_mapping_entry(widest.attrs)
    labels = source.coords.to_dataset().drop_dims(source.coords.dims - sizes.keys())
    matrices = make_matrix_array(((*sizes, *make_matrix_sizes(source)), data), labels, attrs)
    matrices.encoding |= get_grid_mapping_entry(widest.encoding)
    return matrices


def get_matrix_dtype(planes: Sequence[xr.Variable | np.ndarray]) -> np.dtype:
    """Return float32 if that holds the numbers of all planes, and otherwise float64."""
    return np.finfo(np.result_type(np.complex64, *(plane.dtype for plane in planes))).dtype


def convert_blocks(matrix: RadarMatrix, blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Return Mueller matrices of shape (..., 4, 4), from a block of each of `matrix.plane_names`."""
    by_name = dict(zip(matrix.plane_names, map(np.asarray, blocks), strict=True))
    for name in by_name.keys() - matrix.complex_plane_names:
        _check_real(name, by_name[name])
    dtype = get_matrix_dtype(blocks)
    numbers = []
    for name, is_imaginary_part, is_negated in matrix.components:
        values = (by_name[name].imag if is_imaginary_part else by_name[name].real).astype(dtype, copy=False)
        numbers.append(-values if is_negated else values)
    family = "s" if matrix.kind == "S2" else matrix.family
    (matrices,) = run_kernel(_from_planes.bind(((len(numbers),),), {"family": family}), numbers)
    return matrices


def _convert_block_arguments(matrix: RadarMatrix, *blocks: np.ndarray) -> np.ndarray:
    return convert_blocks(matrix, blocks)


def _check_real(name: str, block: np.ndarray) -> None:
    if block.dtype.kind == "c" and (abs(block.imag) > MAX_ASYMMETRY * abs(block.real)).any():
        role = (
            "is one part of a complex number" if "_" in name else "lies on the diagonal of a Hermitian matrix"
        )
        raise MuellerError(
            f"The plane {format_plane_name(name)} {role}, but has complex values. Check that it is the right plane."
        )


@operation(PACKED_MUELLER_OUTPUT, (Input("planes", ((8,), (9,), (16,))),))
def _from_planes(numbers: list[Lanes], *, family: Literal["t", "c", "s", "products"] = "t") -> list[Lanes]:
    """Compute the Mueller matrix from the components of a `RadarMatrix`, in float64."""
    if family == "s":
        return mueller_from_jones(join_complex([number.to_float64() for number in numbers]))
    size = math.isqrt(len(numbers))
    remaining = (number.to_float64() for number in numbers)
    moments = [[Complex(0)] * size for _ in range(size)]
    for i in range(size):
        moments[i][i] = Complex(next(remaining))
        for j in range(i + 1, size):
            moments[i][j] = Complex(next(remaining), next(remaining))
            moments[j][i] = moments[i][j].conj()
    return mueller_from_moments(moments, _BASES_BY_FAMILY[family][size])
