"""Conversions: between layouts of the Mueller matrix, and to and from Jones, coherency and radar matrices."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply
from xr_mueller._core.chunked_arrays import rechunk_variable
from xr_mueller._core.cube import Cube, get_elements, has_split_matrices, stack_elements
from xr_mueller._core.duck_arrays import attach_units, get_pint_units
from xr_mueller._core.names import ELEMENT_NAMES
from xr_mueller._core.numpy_arrays import as_matrices
from xr_mueller._core.operation import (
    INPUT_UNITS,
    MATRIX_AXES,
    MUELLER_OUTPUT,
    PACKED_MUELLER_OUTPUT,
    Input,
    Operation,
    Output,
    make_square_axes,
    operation,
)
from xr_mueller._core.order import COHERENCY, COVARIANCE, JONES, Basis
from xr_mueller._core.signatures import (
    AnyArray,
    ArrayResult,
    DatasetResult,
    DimsOption,
    Matrices,
    OutArray,
    VarOption,
    converts_array,
    returns_array,
    returns_dataset,
    returns_same_type,
)
from xr_mueller._engine import KernelProfile, Lanes, Mask, sqrt, where
from xr_mueller._engine.kernel import ROW_MAJOR
from xr_mueller._errors import MuellerError
from xr_mueller._math.algebra import Complex, flatten, join_complex, to_rows
from xr_mueller._math.coherency import (
    LEXICOGRAPHIC_BASES,
    PAULI_BASES,
    four_h,
    is_not_hermitian,
    moments_from_mueller,
    mueller_from_jones,
    mueller_from_moments,
)
from xr_mueller._math.spectrum import dominant_jones_vector, scale_to_order_one

Size = Literal[3, 4]
"""The number of rows of a radar coherency or covariance matrix."""

ComplexParts = tuple[list[Lanes], list[Lanes]]
"""How a formula returns a complex matrix: the real parts and the imaginary parts, each row by row."""


@returns_array
def to_matrix(obj: Matrices, *, var: VarOption = None, dims: DimsOption = None) -> ArrayResult:
    """The matrices as a DataArray `mueller_matrix` with the dimensions (..., row, col), labelled 0 to 3.

    If the image already uses the names `row` or `col`, the dimensions are `mueller_row` and `mueller_col`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xr_mueller
    >>> xr_mueller.to_matrix(xr.DataArray(np.ones((16, 5)), dims=("element", "x"))).dims
    ('x', 'row', 'col')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        return attach_units(as_matrices(obj, var, dims), get_pint_units(obj))
    return cube_to_matrix(Cube(obj, var, dims))


def cube_to_matrix(cube: Cube) -> xr.DataArray:
    """Return the matrices of a cube as a DataArray (..., row, col), with each matrix within one chunk."""
    layout = cube.layout
    new_dims = cube.name_new_dims(MATRIX_AXES)
    matrix_dims = tuple(new_dims.values())
    if len(layout.matrix_dims) == 2 and layout.order == ROW_MAJOR and not has_split_matrices(cube):
        variable = cube.variables[0].transpose(*layout.pixel_dims, *layout.matrix_dims)
    else:
        variable = stack_elements(get_elements(cube), matrix_dims).transpose(..., *matrix_dims)
        if variable.chunks:
            variable = rechunk_variable(variable, dict.fromkeys(matrix_dims, -1))
    matrix = cube.attach_attrs(((*layout.pixel_dims, *matrix_dims), variable.data), MUELLER_OUTPUT)
    return cube.wrap_results({MUELLER_OUTPUT.name: matrix}, new_dims, as_dataset=False)


@returns_dataset
def to_elements(obj: Matrices, *, var: VarOption = None, dims: DimsOption = None) -> DatasetResult:
    """The matrices as a Dataset of sixteen variables, `m00` to `m33`.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.to_elements(xr_mueller.phantom()).m23.dims
    ('wavelength', 'y', 'x')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        matrices = attach_units(as_matrices(obj, var, dims), get_pint_units(obj))
        return {name: matrices[..., k // 4, k % 4] for k, name in enumerate(ELEMENT_NAMES)}
    cube = Cube(obj, var, dims)
    elements = {}
    for name, element in zip(ELEMENT_NAMES, get_elements(cube), strict=True):
        output = Output(name, f"Mueller matrix element {name}", INPUT_UNITS)
        elements[name] = cube.attach_attrs((element.dims, element.data), output)
    return cube.wrap_results(elements, {}, as_dataset=True)


@operation(MUELLER_OUTPUT._replace(units="1", replaces_matrices=True), profile=KernelProfile.COPY)
def _normalize(m: list[Lanes]) -> list[Lanes]:
    """Compute M / m00. It is NaN unless m00 is positive and finite."""
    # Dividing by a negative intensity could make an impossible matrix look physical.
    m00 = where((m[0] > 0) & (m[0] < math.inf), m[0], math.nan)
    return [value / m00 for value in m]


@returns_same_type
def normalize(
    obj: Matrices, *, var: VarOption = None, dims: DimsOption = None, out: OutArray = None
) -> Matrices:
    """Divide each matrix by its m00.

    Where m00 is not positive the matrix becomes NaN, since dividing could make it look physical.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.normalize(np.diag([4, 2, 2, 1])).diagonal()
    array([1.  , 0.5 , 0.5 , 0.25])
    """
    return apply(_normalize, obj, var=var, dims=dims, out=out)


@operation(Output("coherency", "coherency matrix", INPUT_UNITS, MATRIX_AXES, "complex", {"basis": "jones"}))
def _coherency(m: list[Lanes]) -> ComplexParts:
    """Compute H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ), in float64."""
    quarters = [value.to_float64() / 4 for value in m]
    h = four_h(quarters)
    entries = [h[i, j] for i in range(4) for j in range(4)]
    # The imaginary parts on the diagonal are the constant 0, which `like` turns into lanes.
    return [z.re for z in entries], [quarters[0].like(z.im) for z in entries]


@returns_array
def coherency(
    obj: Matrices, *, var: VarOption = None, dims: DimsOption = None, out: OutArray = None
) -> ArrayResult:
    """The complex coherency matrix H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ), along `row` and `col`.

    Its basis is that of the Jones elements, so the inverse is ``from_covariance(2 * H)``.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.coherency(np.eye(4)).real[0]
    array([0.5, 0. , 0. , 0.5])
    """
    return apply(_coherency, obj, var=var, dims=dims, out=out)


_JONES_INPUT = Input("obj", ((2, 2),), "complex", basis=JONES)


@operation(PACKED_MUELLER_OUTPUT._replace(units="1", units_power=2), (_JONES_INPUT,))
def _from_jones(parts: list[Lanes]) -> list[Lanes]:
    """Compute the Mueller matrix of a Jones matrix, in float64."""
    return mueller_from_jones(join_complex([part.to_float64() for part in parts]))


@converts_array
def from_jones(obj: AnyArray, dims: DimsOption = None) -> AnyArray:
    """The pure Mueller matrices m_ij = ½ tr(σ_i J σ_j Jᴴ) of Jones, or radar scattering, matrices.

    Parameters
    ----------
    obj
        A DataArray with two dimensions of size 2, or a numpy array of shape (..., 2, 2). Labels on those
        dimensions give the order: H, V; p, s; x, y; or numbers from 0 or 1. Other labels are refused.
    dims
        Those dimensions, row first, where they are ambiguous.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_jones(np.diag([1, 1j])) @ [1, 0, 1, 0]
    array([1., 0., 0., 1.])
    """
    return apply(_from_jones, obj, dims=dims)


_JONES_OUTPUT = Output(
    "jones_matrix",
    "Jones matrix of the dominant component",
    "1",
    make_square_axes("Jones", 2),
    "complex",
    units_power=0.5,
)
# The smallest element that may fix the common phase, relative to the norm of J. The phase of a smaller element
# could be noise.
_MIN_PHASE_REFERENCE = 1e-3


@operation(_JONES_OUTPUT, profile=KernelProfile.HEAVY)
def _to_jones(m: list[Lanes]) -> ComplexParts:
    """Compute J = √(2 λ) u, from the largest eigenvalue λ of H and its eigenvector u.

    The common phase is chosen so that the first element that is large enough becomes real and positive.
    """
    u, amplitude = dominant_jones_vector(m)
    reference = [u[3].re, u[3].im]
    for z in reversed(u[:3]):
        reference = where(z.abs2() > _MIN_PHASE_REFERENCE**2, [z.re, z.im], reference)
    phase = Complex(*reference).conj()
    jones = [z * phase * (amplitude / sqrt(phase.abs2())) for z in u]
    return [z.re for z in jones], [z.im for z in jones]


@returns_array
def to_jones(
    obj: Matrices, *, var: VarOption = None, dims: DimsOption = None, out: OutArray = None
) -> ArrayResult:
    """The complex 2 × 2 Jones matrix of the dominant pure component. `from_jones` converts it back.

    Its common phase is free: the first element above a thousandth of the norm is made real and positive. The
    matrix is NaN where no component dominates, as for an ideal depolarizer.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_jones(np.diag([4, 4, -4, -4])).real.diagonal()
    array([ 2., -2.])
    """
    return apply(_to_jones, obj, var=var, dims=dims, out=out)


def _radar_operation(kind: str, basis: Basis) -> Callable[[Callable[..., Any]], Operation]:
    """Declare the conversion from a radar matrix. `kind` is "coherency" or "covariance"."""
    message = (
        f"A {kind} matrix is Hermitian, and these are not. If only one triangle is filled, "
        "set the other to its complex conjugate."
    )
    inputs = (Input("obj", ((3, 3), (4, 4)), "complex", basis=basis),)
    return operation(PACKED_MUELLER_OUTPUT, inputs, error_message=message)


def _convert_radar_matrix(parts: list[Lanes], bases: Mapping[int, np.ndarray]) -> tuple[list[Lanes], Mask]:
    """Compute the Mueller matrix of H = Bᴴ X B / 2 in float64, and test whether X is not Hermitian."""
    size = math.isqrt(len(parts) // 2)
    moments = to_rows(join_complex([part.to_float64() for part in parts]), size)
    return mueller_from_moments(moments, bases[size]), is_not_hermitian(to_rows(join_complex(parts), size))


@_radar_operation("coherency", COHERENCY)
def _from_coherency(parts: list[Lanes]) -> tuple[list[Lanes], Mask]:
    """Convert from the Pauli basis."""
    return _convert_radar_matrix(parts, PAULI_BASES)


@converts_array
def from_coherency(obj: AnyArray, dims: DimsOption = None) -> AnyArray:
    """Mueller matrices from radar coherency matrices in the Pauli basis, T3 or T4, with m00 = tr T / 2.

    T4 is the coherency of (Shh + Svv, Shh − Svv, Shv + Svh, i (Shv − Svh)) / √2, and T3 that of the first three.
    Arguments as for `from_jones`, with sizes 3 or 4. The labels may be HH+VV, HH-VV, HV+VH and HV-VH, in any order.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_coherency(np.diag([2, 0, 0])).diagonal()
    array([1., 1., 1., 1.])
    """
    basis = obj.attrs.get("basis") if isinstance(obj, xr.DataArray) else None
    if basis == "jones":
        raise MuellerError(
            "This is the H of coherency(), in the basis of the Jones elements, not in the Pauli basis. "
            "Convert it back with from_covariance(2 * H)."
        )
    if basis == "lexicographic":
        raise MuellerError("This is a covariance matrix, by its attribute 'basis'. Use from_covariance.")
    return apply(_from_coherency, obj, dims=dims)


@_radar_operation("covariance", COVARIANCE)
def _from_covariance(parts: list[Lanes]) -> tuple[list[Lanes], Mask]:
    """Convert from the lexicographic basis."""
    return _convert_radar_matrix(parts, LEXICOGRAPHIC_BASES)


@converts_array
def from_covariance(obj: AnyArray, dims: DimsOption = None) -> AnyArray:
    """Mueller matrices from radar covariance matrices, C3 or C4, with m00 = tr C / 2.

    C3 is the covariance of (Shh, √2 Shv, Svv), and C4 that of (Shh, Shv, Svh, Svv). Arguments as for
    `from_jones`, with sizes 3 or 4. The labels may be channels, such as HH, HV, VH and VV, in any order.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_covariance(np.diag([2, 0, 0]))[:2, :2]
    array([[1., 1.],
           [1., 1.]])
    """
    if isinstance(obj, xr.DataArray) and obj.attrs.get("basis") == "pauli":
        raise MuellerError("This is a coherency matrix, by its attribute 'basis'. Use from_coherency.")
    return apply(_from_covariance, obj, dims=dims)


@operation(PACKED_MUELLER_OUTPUT)
def _from_kennaugh(k: list[Lanes]) -> list[Lanes]:
    """Compute M = diag(1, 1, 1, −1) K."""
    return [*k[:12], *(-value for value in k[12:])]


@returns_array
def from_kennaugh(obj: Matrices, dims: DimsOption = None, *, var: VarOption = None) -> ArrayResult:
    """Mueller matrices M = diag(1, 1, 1, −1) K from Kennaugh matrices.

    The input may have any layout. The result has the layout that `to_matrix` gives.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_kennaugh(np.diag([1, 1, 1, -1])).diagonal()
    array([1., 1., 1., 1.])
    """
    return apply(_from_kennaugh, obj, var=var, dims=dims)


def _radar_output(kind: str, basis: str, size: int) -> Output:
    """Return the output for a radar matrix. `kind` is "coherency" or "covariance"."""
    axes = make_square_axes(kind, size)
    return Output(f"{kind}_matrix", f"radar {kind} matrix", INPUT_UNITS, axes, "complex", {"basis": basis})


def _radar_matrix(m: list[Lanes], basis: np.ndarray) -> ComplexParts:
    """Compute 2 B H Bᴴ for the basis B. The matrix is scaled to order one first, and the result is scaled back."""
    m, unit = scale_to_order_one(m)
    entries = flatten(moments_from_mueller(m, basis))
    return [z.re * unit for z in entries], [unit.like(z.im) * unit for z in entries]


@operation(lambda size: _radar_output("coherency", "pauli", size))
def _to_coherency(m: list[Lanes], *, size: Size = 3) -> ComplexParts:
    """Compute T = 2 B H Bᴴ, where B is the Pauli basis."""
    return _radar_matrix(m, PAULI_BASES[size])


@returns_array
def to_coherency(
    obj: Matrices, size: Size = 3, *, var: VarOption = None, dims: DimsOption = None, out: OutArray = None
) -> ArrayResult:
    """The radar coherency matrix T3 or T4, in the Pauli basis: the inverse of `from_coherency`.

    T3 leaves out the part that is not reciprocal. For a monostatic radar that part is zero.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_coherency(np.eye(4)).real.diagonal()
    array([2., 0., 0.])
    """
    return apply(_to_coherency, obj, var=var, dims=dims, out=out, size=size)


@operation(lambda size: _radar_output("covariance", "lexicographic", size))
def _to_covariance(m: list[Lanes], *, size: Size = 3) -> ComplexParts:
    """Compute C = 2 B H Bᴴ, where B is the lexicographic basis."""
    return _radar_matrix(m, LEXICOGRAPHIC_BASES[size])


@returns_array
def to_covariance(
    obj: Matrices, size: Size = 3, *, var: VarOption = None, dims: DimsOption = None, out: OutArray = None
) -> ArrayResult:
    """The radar covariance matrix C3 or C4: the inverse of `from_covariance`. See also `to_coherency`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_covariance(np.eye(4)).real[0]
    array([1., 0., 1.])
    """
    return apply(_to_covariance, obj, var=var, dims=dims, out=out, size=size)
