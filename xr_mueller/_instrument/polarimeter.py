"""The public class `Polarimeter`. Its methods check their arguments, and leave the work to the other modules."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.chunked_arrays import call_on_dask
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import hash_number_or_array
from xr_mueller._core.order import Dims
from xr_mueller._core.signatures import DimsOption, OutArrays, VarOption
from xr_mueller._errors import MuellerError, check_flag, quote_path
from xr_mueller._instrument.air_calibration import calibrate_on_air
from xr_mueller._instrument.calibration import CALIBRATION_MISFIT, DEFAULT_MISFIT, check_max_misfit
from xr_mueller._instrument.calibration_file import read_calibration, write_calibration
from xr_mueller._instrument.eigenvalue_calibration import calibrate_on_references, parse_references
from xr_mueller._instrument.matching import CameraLevels, Frames, SignalLevel, make_frames_cube
from xr_mueller._instrument.matrices import MATRIX_STATE_DIMS, MatrixSource, parse_matrix
from xr_mueller._instrument.reduction import Reducer
from xr_mueller._instrument.states import (
    RETARDER_AXES,
    RETARDER_PARAMETERS,
    SIDE_NAMES,
    build_states,
    copy_with_stable_coords,
    describe_explicit_states,
    describe_rotating_retarders,
    get_stokes_vectors,
    has_rotating_retarders,
    parse_state_dims,
)
from xr_mueller._io.frames import FRAME_DIM

Degrees = float | xr.DataArray

# xarray's objects are ArrayLike too, so that overload comes last.
# mypy: disable-error-code="overload-overlap"


class Polarimeter:
    """An instrument that records I = a · M · g in each frame. The object is immutable.

    Parameters
    ----------
    generator, analyzer
        The Stokes vector g that falls on the sample, and the first row a of the analyzer's Mueller matrix.
        Two DataArrays with a dimension ``stokes`` of size 4, or two arrays of shape (frames, 4).
    dims
        The dimensions along which the states change. Any others, such as ``wavelength`` or ``y`` and ``x``, give
        each of their points its own calibration. A point whose states are NaN gives no data.

    Raises
    ------
    MuellerError
        If the states determine neither the whole matrix nor all but its last row, last column or both.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> states = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
    >>> instrument = xr_mueller.Polarimeter(np.repeat(states, 4, 0), np.tile(states, (4, 1)) / 2)
    >>> frames = instrument.simulate(xr_mueller.retarder(60, 20))
    >>> round(float(instrument.reduce(frames).mueller.lu_chipman().linear_retardance), 6)
    60.0
    """

    def __init__(
        self, generator: ArrayLike, analyzer: ArrayLike, dims: str | Sequence[str] = FRAME_DIM
    ) -> None:
        state_dims = parse_state_dims(dims)
        self._initialize(describe_explicit_states(generator, analyzer, state_dims), state_dims)

    @classmethod
    def from_matrices(cls, analyzer: MatrixSource, generator: MatrixSource) -> Polarimeter:
        """An instrument that records I = A · M · W, with the `dims` ``("a", "g")`` of the rows and columns of I.

        Parameters
        ----------
        analyzer, generator
            A, with a row for each state of the analyzer, and W, with a column for each state of the generator. Each
            is one matrix, an array (y, x, rows, columns) with a matrix for each pixel, or the path of a ``.cod`` file.
            A DataArray has its matrix along ``a`` and ``g``, along ``row`` and ``col``, or else along its last two
            dimensions. Its other dimensions give each of their points its own calibration.

        Examples
        --------
        >>> import numpy as np, xr_mueller
        >>> states = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
        >>> xr_mueller.Polarimeter.from_matrices(states / 2, states.T)
        <xr_mueller.Polarimeter: states (a: 4, g: 4), 4 × 4 elements, 0 spare frames>
        """
        return cls(
            parse_matrix(generator, "generator"), parse_matrix(analyzer, "analyzer"), MATRIX_STATE_DIMS
        )

    @classmethod
    def rotating_retarders(
        cls,
        generator_angle: ArrayLike,
        analyzer_angle: ArrayLike,
        generator_retardance: Degrees = 90,
        analyzer_retardance: Degrees = 90,
        generator_offset: Degrees = 0,
        analyzer_offset: Degrees = 0,
        polarizer_offset: Degrees = 0,
    ) -> Polarimeter:
        """A dual rotating retarder. Its first polarizer defines 0°, and all values are in degrees.

        Parameters
        ----------
        generator_angle, analyzer_angle
            The fast axis of each retarder in each frame. DataArrays, whose dimensions become `dims`, or
            sequences along ``frame``.
        generator_retardance, analyzer_retardance, generator_offset, analyzer_offset
            The retardance of each retarder, and an offset that is added to its angles. Numbers, or DataArrays along a
            dimension such as ``wavelength``.
        polarizer_offset
            The angle of the analyzer's polarizer: 90 if it is crossed.

        Examples
        --------
        >>> import numpy as np, xr_mueller
        >>> angles = np.arange(0, 180, 5)
        >>> xr_mueller.Polarimeter.rotating_retarders(angles, 5 * angles)
        <xr_mueller.Polarimeter: rotating retarders (frame: 36), 4 × 4 elements, 20 spare frames>
        """
        values = (
            generator_retardance,
            analyzer_retardance,
            generator_offset,
            analyzer_offset,
            polarizer_offset,
        )
        parameters = dict(zip(RETARDER_PARAMETERS, values, strict=True))
        ds, state_dims = describe_rotating_retarders(generator_angle, analyzer_angle, parameters)
        return cls._from_checked_dataset(ds, state_dims)

    def calibrate_air(
        self,
        frames: Frames,
        dark: SignalLevel = 0,
        saturation: SignalLevel | None = None,
        *,
        misfit: float = DEFAULT_MISFIT,
    ) -> Polarimeter:
        """A new dual rotating retarder, with its five `parameters` fitted to frames without a sample.

        Each point of the other dimensions of the frames is fitted on its own, so average what should share a
        calibration. Air cannot tell left from right: the solution is the one nearest to this instrument.

        Parameters
        ----------
        frames, dark, saturation
            As in `reduce`. They are read at once.
        misfit
            The largest misfit that is accepted. It limits both the rms residual over the mean of the frames, and
            the rms error of the elements of air over its m00.

        Raises
        ------
        MuellerError
            If the fit is bad or does not converge at half of the points or more. At fewer points, there is a
            warning, and those points give no data.
        """
        if not has_rotating_retarders(self._ds):
            raise MuellerError(
                "Air alone calibrates only an instrument from Polarimeter.rotating_retarders. "
                "For any other, use Polarimeter.calibrate_references."
            )
        check_max_misfit(misfit)
        reducer = self._reducer
        levels = CameraLevels(dark, saturation)
        fitted = calibrate_on_air(self._ds, reducer.states, reducer.inversion, frames, levels, misfit)
        angles = self._ds[list(RETARDER_AXES)].data_vars
        return self._from_dataset(copy_with_stable_coords(fitted, dims=()).assign(angles), self.dims)

    @classmethod
    def calibrate_references(
        cls,
        air: Frames,
        polarizers: Mapping[float, Frames],
        retarders: Mapping[float, Frames],
        dims: Sequence[str] = ("a", "g"),
        *,
        dark: SignalLevel = 0,
        saturation: SignalLevel | None = None,
        misfit: float = DEFAULT_MISFIT,
    ) -> Polarimeter:
        """Any instrument, from frames of air and of references, by the eigenvalue calibration method.

        Each point of the other dimensions is calibrated on its own. Air then reduces to the identity, so that
        m00 is a transmittance. `parameters` has the angle, retardance and transmittance found for each reference.

        Parameters
        ----------
        air
            The frames without a sample, for each pair of at least four states on each side.
        polarizers, retarders
            Their frames by their rough angles in degrees, such as ``{0: ..., 90: ...}`` and ``{30: ...}``. The
            first polarizer is taken to be exactly at its angle. A retarder's angle is that of its fast axis.
        dims
            The dimensions of the analyzer's and of the generator's states. For numpy, they are the first two axes.
        dark, saturation
            As in `reduce`.
        misfit
            The largest rms error of the elements of a reference that is accepted, over its m00.

        Raises
        ------
        MuellerError
            As `calibrate_air` does; also if the references determine too little, or are over 25° from their keys.
        """
        check_max_misfit(misfit)
        state_dims = parse_state_dims(dims)
        references = parse_references(polarizers, "polarizer") + parse_references(retarders, "retarder")
        ds = calibrate_on_references(air, references, state_dims, CameraLevels(dark, saturation), misfit)
        return cls._from_dataset(ds, state_dims)

    @overload
    def reduce(
        self,
        frames: xr.DataArray | xr.Dataset,
        dark: SignalLevel = 0,
        saturation: SignalLevel | None = None,
        *,
        var: VarOption = None,
    ) -> xr.Dataset: ...
    @overload
    def reduce(
        self,
        frames: ArrayLike,
        dark: SignalLevel = 0,
        saturation: SignalLevel | None = None,
        *,
        out: OutArrays = None,
    ) -> dict[str, np.ndarray]: ...
    def reduce(
        self,
        frames: Frames,
        dark: SignalLevel = 0,
        saturation: SignalLevel | None = None,
        *,
        var: VarOption = None,
        out: OutArrays = None,
    ) -> xr.Dataset | dict[str, np.ndarray]:
        """The Mueller matrices that fit the frames best, and each pixel's noise from the residuals.

        The frames are read as they are. Integers of up to 16 bits and float32 give float32, and all else float64.
        A pixel with a NaN or a saturated value has no data.

        Parameters
        ----------
        frames
            A DataArray with the instrument's `dims`, matched by labels where both have them. The result is lazy
            if the DataArray is. Or a numpy array, with the frames first.
        dark
            Subtracted from the frames: a number, an image, or a value for each frame.
        saturation
            A value at or above this, before `dark` is taken off, is saturated. By default none is, and integers at the
            maximum of their type give a warning.
        var
            The variable that holds the frames, if a Dataset has several with the instrument's `dims`.
        out
            For numpy: what an earlier call returned, to be filled again.

        Returns
        -------
        Dataset, or a dict for numpy
            ``mueller_matrix``, with NaN for a row or column that the instrument does not measure. With more
            frames than unknowns also ``noise``, relative to m00, as ``noise=`` takes it.
        """
        _check_not_tree(frames)
        levels = CameraLevels(dark, saturation)
        if not isinstance(frames, xr.DataArray | xr.Dataset):
            return self._reducer.reduce_numpy(frames, levels, out)
        if out is not None:
            raise MuellerError(
                "out= is for numpy input. Leave it out, or pass the array, with the frames first."
            )
        reduce = self._reducer.reduce_xarray
        return call_on_dask(lambda obj: reduce(make_frames_cube(obj, self.dims, var), levels), frames)

    @overload
    def simulate(
        self, matrices: xr.DataArray | xr.Dataset, *, var: VarOption = None, dims: DimsOption = None
    ) -> xr.DataArray: ...
    @overload
    def simulate(self, matrices: ArrayLike) -> np.ndarray: ...
    def simulate(
        self, matrices: Frames, *, var: VarOption = None, dims: DimsOption = None
    ) -> xr.DataArray | np.ndarray:
        """The frames that the instrument would record of these matrices, without noise.

        The instrument's `dims` come first in the result, which is lazy if the matrices are.
        """
        _check_not_tree(matrices)
        if isinstance(matrices, xr.DataArray | xr.Dataset):
            return call_on_dask(lambda obj: self._reducer.simulate_xarray(Cube(obj, var, dims)), matrices)
        return self._reducer.simulate_numpy(matrices, var, dims)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions along which the states change."""
        return self._reducer.states.dims

    @property
    def generator(self) -> xr.DataArray:
        """The Stokes vectors that fall on the sample, along ``stokes``."""
        return get_stokes_vectors(self._ds, self._reducer.states, "generator")

    @property
    def analyzer(self) -> xr.DataArray:
        """The first rows of the analyzer's Mueller matrices, along ``stokes``."""
        return get_stokes_vectors(self._ds, self._reducer.states, "analyzer")

    @property
    def condition_number(self) -> xr.DataArray:
        """The condition number of the design matrix at each point: how unevenly it amplifies noise. The best is 3."""
        states = self._reducer.states
        result = states.points.copy(data=self._reducer.inversion.condition_number(states.table.values))
        return result.rename("condition_number").assign_attrs(long_name="condition number", units="1")

    @property
    def parameters(self) -> xr.Dataset:
        """The five parameters of rotating retarders; or the angle, retardance and transmittance of each reference."""
        excluded = (*SIDE_NAMES, *RETARDER_AXES, CALIBRATION_MISFIT.name)
        return self._ds[[name for name in self._ds.data_vars if name not in excluded]].copy(deep=True)

    @property
    def misfit(self) -> xr.DataArray | None:
        """How well the calibration fits at each point; None for an instrument that has not been calibrated."""
        return self._ds[CALIBRATION_MISFIT.name].copy() if CALIBRATION_MISFIT.name in self._ds else None

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a NetCDF file, whole or not at all. It replaces a calibration; any other file only with `overwrite`."""
        overwrite = check_flag("overwrite", overwrite)
        write_calibration(self._ds, self.dims, path, storage_options, overwrite=overwrite)

    @classmethod
    def open(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> Polarimeter:
        """Read what `save` has written, from a path or a URL. The file is not needed afterwards."""
        stored = read_calibration(path, storage_options)
        try:
            return cls._from_dataset(stored.ds, stored.state_dims)
        except MuellerError as error:
            raise MuellerError(f"The calibration {quote_path(stored.name)} cannot be used: {error}") from None

    def __repr__(self) -> str:
        states = self._reducer.states
        inversion = self._reducer.inversion
        kind = "rotating retarders" if has_rotating_retarders(self._ds) else "states"
        description = f"{kind} ({_format_dim_sizes(states.frame_numbers)})"
        if states.points.ndim:
            description += f" at each of ({_format_dim_sizes(states.points)})"
        n_rows, n_columns = inversion.shape
        return (
            f"<xr_mueller.Polarimeter: {description}, {n_rows} × {n_columns} elements, "
            f"{inversion.n_spare_frames} spare frames>"
        )

    @cached_property
    def _digest(self) -> str:
        """A hash of all that decides the instrument's results. Users' targets store it, so it must never change."""
        names = (*RETARDER_AXES, *RETARDER_PARAMETERS) if has_rotating_retarders(self._ds) else SIDE_NAMES
        parts = [repr(self.dims).encode(), *(hash_number_or_array(self._ds[name]) for name in names)]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def _initialize(self, ds: xr.Dataset, state_dims: Dims) -> None:
        """Set the attributes. `ds` describes the instrument, and is what `save` writes."""
        self._ds = ds
        self._reducer = Reducer(build_states(ds, state_dims))

    @classmethod
    def _from_checked_dataset(cls, ds: xr.Dataset, state_dims: Dims) -> Polarimeter:
        instrument = cls.__new__(cls)
        instrument._initialize(ds, state_dims)
        return instrument

    @classmethod
    def _from_dataset(cls, unchecked: xr.Dataset, dims: object) -> Polarimeter:
        """Make an instrument from the result of a calibration, or from the contents of a file.

        The variables that describe the states are checked as a user's arguments are. The other variables are results
        of the calibration, and are kept. Rotating retarders ignore `dims`, since their angles tell the dimensions.
        """
        if has_rotating_retarders(unchecked):
            generator_angle, analyzer_angle = (unchecked[name] for name in RETARDER_AXES)
            parameters = {name: unchecked[name] for name in RETARDER_PARAMETERS}
            ds, state_dims = describe_rotating_retarders(generator_angle, analyzer_angle, parameters)
        else:
            generator, analyzer = (unchecked[name] for name in SIDE_NAMES)
            state_dims = parse_state_dims(dims)
            ds = describe_explicit_states(generator, analyzer, state_dims)
        calibration_results = copy_with_stable_coords(unchecked.drop_vars(ds.data_vars), state_dims)
        ds = ds.assign(calibration_results.data_vars)
        if CALIBRATION_MISFIT.name in ds:
            ds[CALIBRATION_MISFIT.name].attrs = CALIBRATION_MISFIT.attrs()
        return cls._from_checked_dataset(ds, state_dims)


def _check_not_tree(value: object) -> None:
    if isinstance(value, xr.DataTree):
        raise MuellerError('An instrument takes one array, and no tree. Select it: tree["node"]["name"].')


def _format_dim_sizes(array: xr.DataArray) -> str:
    return ", ".join(f"{dim}: {size}" for dim, size in array.sizes.items())
