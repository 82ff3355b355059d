"""The options of a run, and their canonical form.

The canonical form is a dict of JSON values. It holds the options that differ from their defaults, each in one
spelling. Two runs have "the same options" if their forms are equal: for resuming, for `each`, and for `append`.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import get_pint_units, get_values, is_chunked, masked_to_nan, strip_units
from xr_mueller._errors import MuellerError, check_choice, check_flag, format_names
from xr_mueller._io.options import READ_OPTION_NAMES, ReadOptions
from xr_mueller._math.realizability import CRITERIA, DEFAULT_METHOD, Method
from xr_mueller._ops import additions
from xr_mueller._ops.noise import AUTO, resolve_tolerance_or_auto
from xr_mueller._ops.repair import REPAIRS
from xr_mueller._pipeline.encoding import COMPRESSIONS, json_value

if TYPE_CHECKING:
    from xr_mueller._instrument.polarimeter import Polarimeter

Form: TypeAlias = dict[str, Any]
Path: TypeAlias = str | os.PathLike[str]
Level: TypeAlias = float | xr.DataArray

ADDITIONS = additions()
ZARR_COMPRESSION = "lz4"  # the default
_TAKE_REFLECTION = [name for name, operation in ADDITIONS.items() if "reflection" in operation.options]


@dataclass(frozen=True, eq=False)
class FilterOptions:
    """The keywords of `filter_store` that decide what the target holds. Its docstring explains them.

    Credentials, the choice of workers and `overwrite` do not change the result, so they are not here.
    """

    # The test, and what is written
    method: Method = DEFAULT_METHOD
    tol: Level | None = None
    noise: Level | Literal["auto"] | None = None
    partial: bool = False
    complete: bool = False
    repair: str | bool | None = None
    mask_only: bool = False
    add: Iterable[str] = ()
    reflection: bool = False
    # Camera frames
    instrument: "Polarimeter | Path | None" = None
    dark: Level | Path | None = None
    saturation: Level | None = None
    # Reading
    var: str | None = None
    dims: Sequence[str] | None = None
    group: str | None = None
    format: str | None = None
    concat_dim: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    # Storage
    chunks: Mapping[str, int] | None = None
    compression: str | None = None
    zarr_format: int = 3
    append: str | None = None

    def __post_init__(self) -> None:
        for name in ("partial", "complete", "mask_only", "reflection"):
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))
        object.__setattr__(self, "repair", _parse_repair(self.repair))
        object.__setattr__(self, "add", _parse_additions(self.add))
        self._check_test()
        self._check_storage()

    def _check_test(self) -> None:
        check_choice("method", self.method, CRITERIA)
        resolve_tolerance_or_auto(self.tol, self.noise)
        if self.reflection and not set(self.add) & set(_TAKE_REFLECTION):
            raise MuellerError(
                f"Reflection matters to {format_names(_TAKE_REFLECTION)} alone. "
                "Name one in add=, or --add, or leave it out."
            )
        if self.mask_only and self.repair and not self.add:
            raise MuellerError(
                "Repaired matrices would not be written. "
                "Give repair= or mask_only=, --repair or --mask-only, not both."
            )

    def _check_storage(self) -> None:
        if self.compression is not None:
            check_choice("compression", self.compression, COMPRESSIONS)
        if self.zarr_format not in (2, 3):
            raise MuellerError(
                f"Unknown Zarr version {self.zarr_format!r}. Give zarr_format=, or --zarr-format, 3 or 2."
            )
        if self.append is not None and not (isinstance(self.append, str) and self.append):
            raise MuellerError(f"append is {self.append!r}. Give the name of a dimension, such as 'time'.")

    @property
    def tolerance(self) -> Any:
        """The tolerance that `tol` or `noise` asks for: a number, a DataArray, or AUTO."""
        return resolve_tolerance_or_auto(self.tol, self.noise)

    @property
    def reading(self) -> dict[str, Any]:
        """The options that were given for the reader."""
        return {name: getattr(self, name) for name in READ_OPTION_NAMES if getattr(self, name) is not None}

    @property
    def array_options(self) -> list[xr.DataArray]:
        """The values of the options that were given as arrays."""
        values = (getattr(self, name) for name in OPTION_NAMES)
        return [value for value in values if isinstance(value, xr.DataArray)]

    def to_form(self) -> Form:
        """The canonical form. An array or an instrument appears as a digest of its values.

        >>> FilterOptions(repair=True, add="purity,lu_chipman", dims="a,b", tol=1e-6).to_form()
        {'add': ['lu_chipman', 'purity'], 'dims': ['a', 'b'], 'repair': 'nearest'}
        """
        values, defaults = self._canonical_values(), FilterOptions()._canonical_values()
        return {name: values[name] for name in sorted(values) if values[name] != defaults[name]}

    def _canonical_values(self) -> Form:
        values = {name: getattr(self, name) for name in OPTION_NAMES}
        reader = ReadOptions(**self.reading)
        values["dims"], values["delimiter"] = reader.dims, reader.delimiter
        values["group"] = reader.folder.strip("/") or None
        values["add"] = sorted(self.add)
        values["compression"] = self.compression or ZARR_COMPRESSION
        values["chunks"] = dict(self.chunks) if isinstance(self.chunks, Mapping) else {}
        # A noise level is another spelling of a tolerance, unless the completion uses it too.
        tolerance = self.tolerance
        if self.noise is None or not (self.complete or tolerance is AUTO):
            values["tol"], values["noise"] = tolerance, None
        values["dark"] = 0 if self.dark is None else self.dark
        for name in ("tol", "noise", "dark", "saturation"):
            values[name] = _describe_level(values[name])
        if self.instrument is not None and not isinstance(self.instrument, str | os.PathLike):
            values["instrument"] = self.instrument._digest[:16]
        return {name: json_value(value) for name, value in values.items()}


OPTION_NAMES = tuple(field.name for field in fields(FilterOptions))


def to_json(form: Form) -> str:
    return json.dumps(form, sort_keys=True)


def is_array(value: object) -> bool:
    """Whether this value of a canonical form describes an array."""
    return isinstance(value, dict) and value.keys() == {"dims", "sha256"}


def find_lazy_arrays(form: Form) -> set[str]:
    """The options that are lazy arrays. They have no digest, so equal forms do not prove them equal."""
    return {name for name, value in form.items() if is_array(value) and value["sha256"] is None}


def _parse_repair(repair: str | bool | None) -> str | None:
    if repair is None or isinstance(repair, bool | np.bool_):
        return "nearest" if repair else None
    check_choice("repair", repair, REPAIRS)
    return repair


def _parse_additions(add: Iterable[str]) -> tuple[str, ...]:
    """The names, each once, in the order in which the target gets them."""
    names = [name.strip() for name in add.split(",")] if isinstance(add, str) else list(add or ())
    for name in names:
        check_choice("addition", name, ADDITIONS)
    return tuple(name for name in ADDITIONS if name in names)


def _describe_level(level: object) -> object:
    """A number as a float, and an array as its dimensions and a digest. A lazy array has no digest."""
    if level is None or isinstance(level, str | os.PathLike):
        return level
    array = level if isinstance(level, xr.DataArray) else xr.DataArray(masked_to_nan(strip_units(level)))
    if array.dtype.kind not in "biuf":
        return repr(level)  # the run refuses it
    array = array.transpose(*sorted(array.dims, key=str))
    if is_chunked(strip_units(array.data)):
        return {"dims": array.dims, "sha256": None}
    units = get_pint_units(array.data if isinstance(level, xr.DataArray) else level)
    if not array.ndim and units is None:
        return float(
            f"{float(array):.12g}"
        )  # a tolerance from a noise level has the rounding of this machine
    return {"dims": array.dims, "sha256": _digest_array(array, units)}


def _digest_array(array: xr.DataArray, units: object) -> str:
    """A digest of the values and the labels. The name, the attributes and the dtype do not count."""
    labels = {
        name: get_values(coord).tolist() for name, coord in array.coords.variables.items() if coord.ndim == 1
    }
    header = {"shape": array.shape, "labels": labels, "units": units}
    digest = hashlib.sha256(to_json(json_value(header)).encode())
    for part in np.atleast_2d(get_values(array.variable)):
        digest.update(np.ascontiguousarray(part, "<f8").data)
    return digest.hexdigest()
