"""From any layout to ours."""

import math
from typing import Literal

import numpy as np
import xarray as xr

from xr_mueller._core.apply import (
    AnyArray,
    ArrayResult,
    DatasetResult,
    DimsOption,
    Matrices,
    Out,
    Var,
    apply,
    converts,
    gives_array,
    gives_dataset,
    gives_same,
)
from xr_mueller._core.cube import Cube, in_order, is_split, stacked
from xr_mueller._core.duck_arrays import get_pint_units, with_units
from xr_mueller._core.names import NAMES
from xr_mueller._core.numpy_arrays import as_matrices
from xr_mueller._core.operation import AS_INPUT, MUELLER, SIDES, Input, Output, operation, square_axes
from xr_mueller._core.order import COHERENCY, COVARIANCE, JONES
from xr_mueller._engine import KernelProfile, Lanes, sqrt, where
from xr_mueller._engine.kernel import BY_ROWS, working_dtype
from xr_mueller._errors import MuellerError
from xr_mueller._math.algebra import Complex, flat
from xr_mueller._math.coherency import LEXICOGRAPHIC, PAULI, four_h, moments_of, of_hermitian, of_moments
from xr_mueller._math.spectrum import dominant, of_order_one

# ---
# From any layout to ours.


@gives_array
def to_matrix(obj: Matrices, *, var: Var = None, dims: DimsOption = None) -> ArrayResult:
    """The matrices as a DataArray `mueller_matrix` with the dimensions (..., row, col), labelled 0 to 3.

    Where the image has taken those names, the dimensions are `mueller_row` and `mueller_col`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xr_mueller
    >>> xr_mueller.to_matrix(xr.DataArray(np.ones((16, 5)), dims=("element", "x"))).dims
    ('x', 'row', 'col')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        return with_units(as_matrices(obj, var, dims), get_pint_units(obj))
    return matrix_of(Cube(obj, var, dims))


def matrix_of(cube: Cube) -> xr.DataArray:
    layout, new_dims = cube.layout, cube.new_dims(SIDES)
    sides = tuple(new_dims.values())
    if len(layout.matrix_dims) == 2 and layout.order == BY_ROWS and not is_split(cube):
        data = cube.variables[0].transpose(*layout.pixel_dims, *layout.matrix_dims).data
    else:
        joined = stacked(in_order(cube), sides).transpose(..., *sides)
        data = (joined.chunk(dict.fromkeys(sides, -1)) if joined.chunks else joined).data
    matrix = cube.described(((*layout.pixel_dims, *sides), data), MUELLER)
    return cube.labelled({MUELLER.name: matrix}, new_dims, dataset=False)


# ---
# From any layout to sixteen variables.


@gives_dataset
def to_elements(obj: Matrices, *, var: Var = None, dims: DimsOption = None) -> DatasetResult:
    """The matrices as a Dataset of sixteen variables, `m00` to `m33`.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.to_elements(xr_mueller.phantom()).m23.dims
    ('wavelength', 'y', 'x')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        matrices = with_units(as_matrices(obj, var, dims), get_pint_units(obj))
        return {name: matrices[..., k // 4, k % 4] for k, name in enumerate(NAMES)}
    cube = Cube(obj, var, dims)
    outputs = [Output(name, f"Mueller matrix element {name}", AS_INPUT) for name in NAMES]
    elements = {
        o.name: cube.described((e.dims, e.data), o) for o, e in zip(outputs, in_order(cube), strict=True)
    }
    return cube.labelled(elements, {}, dataset=True)


# ---
# Matrices divided by their first element.


@operation(MUELLER._replace(units="1", rewrites=True), pace=KernelProfile.COPY)
def _normalize(m: list[Lanes]) -> list[Lanes]:
    # Dividing by a negative intensity could make an impossible matrix look physical.
    m00 = where((m[0] > 0) & (m[0] < math.inf), m[0], math.nan)
    return [value / m00 for value in m]


@gives_same
def normalize(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> Matrices:
    """Divide each matrix by its m00.

    Where m00 is not positive the matrix becomes NaN, since dividing could make it look physical.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.normalize(np.diag([4, 2, 2, 1])).diagonal()
    array([1.  , 0.5 , 0.5 , 0.25])
    """
    return apply(_normalize, obj, var=var, dims=dims, out=out)


# ---
# The coherency matrix H.


@operation(Output("coherency", "coherency matrix", AS_INPUT, SIDES, "complex", {"basis": "jones"}))
def _coherency(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    quarter = [value.to_float64() / 4 for value in m]
    h = four_h(quarter)
    entries = [h[i, j] for i in range(4) for j in range(4)]
    return [z.re for z in entries], [quarter[0].like(z.im) for z in entries]


@gives_array
def coherency(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """The complex coherency matrix H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ), along `row` and `col`.

    Its basis is that of the Jones elements, so the way back is ``from_covariance(2 * H)``.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.coherency(np.eye(4)).real[0]
    array([0.5, 0. , 0. , 0.5])
    """
    return apply(_coherency, obj, var=var, dims=dims, out=out)


# ---
# Mueller matrices from Jones matrices.


@operation(
    MUELLER._replace(units="1", power=2),
    (Input("obj", ((2, 2),), "complex", basis=JONES),),
    KernelProfile.NUMPY,
)
def _from_jones(jones: np.ndarray) -> np.ndarray:
    v = jones.reshape(*jones.shape[:-2], 4).astype(np.complex128)
    return of_moments(v[..., :, None] * v[..., None, :].conj(), LEXICOGRAPHIC[4], jones.dtype)


@converts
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


# ---
# Jones matrices from Mueller matrices.


_JONES = Output(
    "jones_matrix",
    "Jones matrix of the dominant component",
    "1",
    square_axes("Jones", 2),
    "complex",
    power=0.5,
)
_SIZEABLE = 1e-3  # of the norm. The phase of a smaller element is too easily that of noise.


@operation(_JONES, pace=KernelProfile.HEAVY)
def _to_jones(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    u, amplitude = dominant(m)
    first = [u[3].re, u[3].im]
    for z in u[2::-1]:
        first = where(z.abs2() > _SIZEABLE**2, [z.re, z.im], first)
    phase = Complex(*first).conj()
    jones = [z * phase * (amplitude / sqrt(phase.abs2())) for z in u]
    return [z.re for z in jones], [z.im for z in jones]


@gives_array
def to_jones(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """The complex 2 × 2 Jones matrix of the dominant pure component. `from_jones` takes it back.

    Its common phase is free: the first element above a thousandth of the norm is made real and positive. It is
    NaN where no component dominates, as for an ideal depolarizer.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_jones(np.diag([4, 4, -4, -4])).real.diagonal()
    array([ 2., -2.])
    """
    return apply(_to_jones, obj, var=var, dims=dims, out=out)


# ---
# Mueller matrices from radar coherency matrices.


@operation(MUELLER, (Input("obj", ((3, 3), (4, 4)), "complex", basis=COHERENCY),), KernelProfile.NUMPY)
def _from_coherency(t: np.ndarray) -> np.ndarray:
    return of_hermitian(t, PAULI[t.shape[-1]], "coherency")


@converts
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
            "The way back is from_covariance(2 * H)."
        )
    if basis == "lexicographic":
        raise MuellerError("This is a covariance matrix, by its attribute 'basis'. Use from_covariance.")
    return apply(_from_coherency, obj, dims=dims)


# ---
# Mueller matrices from radar covariance matrices.


@operation(MUELLER, (Input("obj", ((3, 3), (4, 4)), "complex", basis=COVARIANCE),), KernelProfile.NUMPY)
def _from_covariance(c: np.ndarray) -> np.ndarray:
    return of_hermitian(c, LEXICOGRAPHIC[c.shape[-1]], "covariance")


@converts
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


# ---
# Mueller matrices from Kennaugh matrices.


@operation(MUELLER, pace=KernelProfile.NUMPY)
def _from_kennaugh(k: np.ndarray) -> np.ndarray:
    signs = np.array([[1], [1], [1], [-1]], working_dtype([k.dtype]))
    return k.astype(signs.dtype, copy=False) * signs


@gives_array
def from_kennaugh(obj: Matrices, dims: DimsOption = None, *, var: Var = None) -> ArrayResult:
    """Mueller matrices M = diag(1, 1, 1, −1) K from Kennaugh matrices in any layout, in ours.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_kennaugh(np.diag([1, 1, 1, -1])).diagonal()
    array([1., 1., 1., 1.])
    """
    return apply(_from_kennaugh, obj, var=var, dims=dims)


# ---
# Radar coherency matrices from Mueller matrices.


Size = Literal[3, 4]


def radar_output(kind: str, basis: str, size: int) -> Output:
    axes = square_axes(kind, size)
    return Output(f"{kind}_matrix", f"radar {kind} matrix", AS_INPUT, axes, "complex", {"basis": basis})


def in_basis(m: list[Lanes], basis: np.ndarray) -> tuple[list[Lanes], list[Lanes]]:
    m, unit = of_order_one(m)
    entries = flat(moments_of(m, basis))
    return [z.re * unit for z in entries], [unit.like(z.im) * unit for z in entries]


@operation(lambda size: radar_output("coherency", "pauli", size))
def _to_coherency(m: list[Lanes], *, size: Size = 3) -> tuple[list[Lanes], list[Lanes]]:
    return in_basis(m, PAULI[size])


@gives_array
def to_coherency(
    obj: Matrices, size: Size = 3, *, var: Var = None, dims: DimsOption = None, out: Out = None
) -> ArrayResult:
    """The radar coherency matrix T3 or T4, in the Pauli basis: the inverse of `from_coherency`.

    T3 leaves out what is not reciprocal, of which a monostatic radar has nothing.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_coherency(np.eye(4)).real.diagonal()
    array([2., 0., 0.])
    """
    return apply(_to_coherency, obj, var=var, dims=dims, out=out, size=size)


# ---
# Radar covariance matrices from Mueller matrices.


@operation(lambda size: radar_output("covariance", "lexicographic", size))
def _to_covariance(m: list[Lanes], *, size: Size = 3) -> tuple[list[Lanes], list[Lanes]]:
    return in_basis(m, LEXICOGRAPHIC[size])


@gives_array
def to_covariance(
    obj: Matrices, size: Size = 3, *, var: Var = None, dims: DimsOption = None, out: Out = None
) -> ArrayResult:
    """The radar covariance matrix C3 or C4: the inverse of `from_covariance`. See also `to_coherency`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_covariance(np.eye(4)).real[0]
    array([1., 0., 1.])
    """
    return apply(_to_covariance, obj, var=var, dims=dims, out=out, size=size)
