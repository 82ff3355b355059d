"""`Polarimeter`: typed methods, and their documentation."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.apply import DimsOption, Outs, Var
from xr_mueller._core.duck_arrays import fingerprint
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, check_flag
from xr_mueller._instrument import calibration as air_fit
from xr_mueller._instrument import calibration_file, eigenvalue_calibration
from xr_mueller._instrument import states as rotating
from xr_mueller._instrument.calibration import DEFAULT_MISFIT, MISFIT, check_misfit
from xr_mueller._instrument.reduction import Reducer, cube_of
from xr_mueller._instrument.states import SIDES, as_names, lasting, stated, tabulated
from xr_mueller._io.frames import FRAME

Level = float | np.ndarray | xr.DataArray
Degrees = float | xr.DataArray
Frames = xr.DataArray | xr.Dataset | ArrayLike

# xarray's objects are ArrayLike too, so that overload comes last.
# mypy: disable-error-code="overload-overlap"


class Polarimeter:
    """An instrument that records I = a · M · g in each frame. It never changes.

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

    def __init__(self, generator: ArrayLike, analyzer: ArrayLike, dims: str | Sequence[str] = FRAME) -> None:
        self._take(stated(generator, analyzer, names := as_names(dims)), names)

    def _take(self, ds: xr.Dataset, dims: Dims) -> None:
        """`ds` is what a calibration file holds."""
        self._ds, self._rotates = ds, calibration_file.model_of(ds) != "states"
        self._reducer = Reducer((rotating.modelled if self._rotates else tabulated)(ds, dims))

    @classmethod
    def _of(cls, given: xr.Dataset, dims: Any) -> Polarimeter:
        """Checked as a user's arguments are. All else in the Dataset is what a calibration has found."""
        if calibration_file.model_of(given) == "states":
            ds = stated(given[SIDES[0]], given[SIDES[1]], dims := as_names(dims))
        else:
            first, second = (given[name] for name in rotating.AXES)
            ds, dims = rotating.described(
                (first, second), {name: given[name] for name in rotating.PARAMETERS}
            )
        ds = ds.assign(lasting(given.drop_vars(ds.data_vars), dims).data_vars)
        if MISFIT.name in ds:
            ds[MISFIT.name].attrs = MISFIT.attrs()
        (new := cls.__new__(cls))._take(ds, dims)
        return new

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
            Of each retarder; its offset is added to its angles. Numbers, or DataArrays along ``wavelength``, say.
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
        parameters = dict(zip(rotating.PARAMETERS, values, strict=True))
        (new := cls.__new__(cls))._take(*rotating.described((generator_angle, analyzer_angle), parameters))
        return new

    def calibrate_air(
        self,
        frames: Frames,
        dark: Level = 0,
        saturation: Level | None = None,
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
            The most that is accepted of the rms residual over the mean of the frames, and of the rms error of
            the elements of air over its m00.

        Raises
        ------
        MuellerError
            If it fits badly or does not converge at half of the points or more. At fewer, there is a warning,
            and those points give no data.
        """
        if not self._rotates:
            raise MuellerError(
                "Air alone calibrates only an instrument from Polarimeter.rotating_retarders. "
                "For any other, use Polarimeter.calibrate_references."
            )
        check_misfit(misfit)
        reducer = self._reducer
        found = air_fit.fitted(self._ds, reducer.states, reducer.inversion, frames, dark, saturation, misfit)
        return self._of(lasting(found, ()).assign(self._ds[list(rotating.AXES)].data_vars), self.dims)

    @classmethod
    def calibrate_references(
        cls,
        air: Frames,
        polarizers: Mapping[float, Frames],
        retarders: Mapping[float, Frames],
        dims: Sequence[str] = ("a", "g"),
        *,
        dark: Level = 0,
        saturation: Level | None = None,
        misfit: float = DEFAULT_MISFIT,
    ) -> Polarimeter:
        """Any instrument, from frames of air and of references, by the eigenvalue calibration method.

        Each point of the other dimensions is calibrated on its own. Air then reduces to the identity, so that
        m00 is a transmittance. What was found of the references is in `parameters`.

        Parameters
        ----------
        air
            The frames without a sample, for each pair of at least four states on each side.
        polarizers, retarders
            Their frames by their rough angles in degrees, such as ``{0: ..., 90: ...}`` and ``{30: ...}``. The
            first polarizer is taken to be exactly at its angle. A retarder's is that of its fast axis.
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
        check_misfit(misfit)
        names = as_names(dims)
        return cls._of(
            eigenvalue_calibration.calibrated(air, polarizers, retarders, names, dark, saturation, misfit),
            names,
        )

    @overload
    def reduce(
        self,
        frames: xr.DataArray | xr.Dataset,
        dark: Level = 0,
        saturation: Level | None = None,
        *,
        var: Var = None,
    ) -> xr.Dataset: ...
    @overload
    def reduce(
        self, frames: ArrayLike, dark: Level = 0, saturation: Level | None = None, *, out: Outs = None
    ) -> dict[str, np.ndarray]: ...
    def reduce(
        self,
        frames: Frames,
        dark: Level = 0,
        saturation: Level | None = None,
        *,
        var: Var = None,
        out: Outs = None,
    ) -> xr.Dataset | dict[str, np.ndarray]:
        """The Mueller matrices that fit the frames best, and each pixel's noise from what is left over.

        The frames are read as they are. Integers of up to 16 bits and float32 give float32, and all else float64.
        A pixel with a NaN or a saturated value has no data.

        Parameters
        ----------
        frames
            A DataArray with the instrument's `dims`, matched by labels where both have them; lazy if it is.
            Or a numpy array, with the frames first.
        dark
            Subtracted from the frames: a number, an image, or a value for each frame.
        saturation
            A value at or above this, before `dark` is taken off, is saturated. By default none is.
        var
            The variable that holds the frames, where several of a Dataset could.
        out
            For numpy: what an earlier call returned, to be filled again.

        Returns
        -------
        Dataset, or a dict for numpy
            ``mueller_matrix``, with NaN for a row or column that the instrument does not measure. With more
            frames than unknowns also ``noise``, relative to m00, as ``noise=`` takes it.
        """
        _refuse_tree(frames)
        if not isinstance(frames, xr.DataArray | xr.Dataset):
            return self._reducer.of_array(frames, dark, saturation, out)
        if out is not None:
            raise MuellerError(
                "out= is for numpy input. Leave it out, or pass the array, with the frames first."
            )
        return self._reducer.of_cube(cube_of(frames, self.dims, var), dark, saturation)

    @overload
    def simulate(
        self, matrices: xr.DataArray | xr.Dataset, *, var: Var = None, dims: DimsOption = None
    ) -> xr.DataArray: ...
    @overload
    def simulate(self, matrices: ArrayLike) -> np.ndarray: ...
    def simulate(
        self, matrices: Frames, *, var: Var = None, dims: DimsOption = None
    ) -> xr.DataArray | np.ndarray:
        """The frames that it would record of these matrices, without noise. They come first, and are lazy on dask."""
        _refuse_tree(matrices)
        return self._reducer.simulated(matrices, var, dims)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions along which the states change."""
        return self._reducer.states.dims

    @property
    def generator(self) -> xr.DataArray:
        """The Stokes vectors that fall on the sample, along ``stokes``."""
        return self._side(0)

    @property
    def analyzer(self) -> xr.DataArray:
        """The first rows of the analyzer's Mueller matrices, along ``stokes``."""
        return self._side(1)

    def _side(self, side: int) -> xr.DataArray:
        if self._rotates:
            return rotating.vectors(self._ds, self._reducer.states, side)
        return self._ds[SIDES[side]].copy()

    @property
    def condition_number(self) -> xr.DataArray:
        """At each point, that of the system of all frames: how unevenly it amplifies noise. The best is 3."""
        states = self._reducer.states
        found = states.points.copy(data=self._reducer.inversion.condition_number(states.table.values))
        return found.rename("condition_number").assign_attrs(long_name="condition number", units="1")

    @property
    def parameters(self) -> xr.Dataset:
        """The five of a dual rotating retarder; or the angle, retardance and transmittance of each reference."""
        hidden = (*SIDES, *rotating.AXES, MISFIT.name)
        return self._ds[[name for name in self._ds.data_vars if name not in hidden]].copy(deep=True)

    @property
    def misfit(self) -> xr.DataArray | None:
        """How well the calibration fits at each point; None for an instrument that has had none."""
        return self._ds[MISFIT.name].copy() if MISFIT.name in self._ds else None

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a NetCDF file, whole or not at all. It replaces a calibration; any other file only with `overwrite`."""
        overwrite = check_flag("overwrite", overwrite)
        calibration_file.write(self._ds, self.dims, path, overwrite, storage_options)

    @classmethod
    def open(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> Polarimeter:
        """Read what `save` has written, from a path or a URL. The file is not needed afterwards."""
        ds, dims, name = calibration_file.read(path, storage_options)
        try:
            return cls._of(ds, dims)
        except MuellerError as error:
            raise MuellerError(f"The calibration {name!r} is of no use: {error}") from None

    @cached_property
    def _digest(self) -> str:
        """Of all that decides its results."""
        names = (*rotating.AXES, *rotating.PARAMETERS) if self._rotates else SIDES
        parts = [repr(self.dims).encode(), *(fingerprint(self._ds[name]) for name in names)]
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def __repr__(self) -> str:
        states, inversion = self._reducer.states, self._reducer.inversion
        along, points = (
            ", ".join(f"{d}: {n}" for d, n in a.sizes.items()) for a in (states.frames, states.points)
        )
        facts = [
            f"{'rotating retarders' if self._rotates else 'states'} ({along})"
            + f" at each of ({points})" * bool(points),
            "{} × {} elements".format(*inversion.shape),
            f"{inversion.spare} spare frames",
        ]
        return f"<xr_mueller.Polarimeter: {', '.join(facts)}>"


def _refuse_tree(given: Any) -> None:
    if isinstance(given, xr.DataTree):
        raise MuellerError('An instrument takes one array, and no tree. Select it: tree["node"]["name"].')
