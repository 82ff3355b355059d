"""The options of a run, and their canonical form.

The canonical form is a dict of JSON values. It holds the options that differ from their defaults, each in one
spelling. Two runs have "the same options" if their forms are equal: for resuming, for `each`, and for `append`.

A new option is a field of `FilterOptions`, a keyword of `filter_store` and a flag, all with the same name.
"""

import hashlib
import json
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import get_pint_units, get_values, is_chunked, masked_to_nan, strip_units
from xr_mueller._core.matrix_dims import is_placeholder_dim
from xr_mueller._errors import MuellerError, check_choice, check_flag, format_names
from xr_mueller._io.options import READ_OPTION_NAMES, ReadOptions
from xr_mueller._io.selection import Indexer, Selection, format_indexer, parse_indexers
from xr_mueller._math.realizability import CRITERIA, DEFAULT_METHOD, Method
from xr_mueller._ops.repair import REPAIR_METHODS
from xr_mueller._ops.tolerance import AUTO_NOISE, resolve_tolerance_or_auto
from xr_mueller._pipeline.additions import OPERATIONS, OperationCall, parse_additions, plan_calls
from xr_mueller._pipeline.chunks import parse_shards
from xr_mueller._pipeline.encoding import to_json_value
from xr_mueller._pipeline.functions import UNKNOWN_IDENTITY, UserFunction
from xr_mueller._pipeline.windows import parse_windows
from xr_mueller._pipeline.writers import COMPRESSIONS, TARGET_FORMATS

if TYPE_CHECKING:
    from xr_mueller._instrument.polarimeter import Polarimeter

CanonicalOptions: TypeAlias = dict[str, Any]
PathLike: TypeAlias = str | os.PathLike[str]
Level: TypeAlias = float | xr.DataArray  # one value for all pixels, or a map
StorageOptions: TypeAlias = Mapping[str, Any] | None

_OPERATIONS_WITH_REFLECTION = [name for name, op in OPERATIONS.items() if "reflection" in op.options]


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
    add: Any = ()  # becomes a tuple: see `parse_additions`
    reflection: bool = False
    # Which pixels are tested
    sel: Mapping[Hashable, Indexer] | None = None
    isel: Mapping[Hashable, Indexer] | None = None
    coarsen: Mapping[Hashable, int] | None = None
    smooth: Mapping[Hashable, int] | None = None
    # Camera frames
    instrument: "Polarimeter | PathLike | None" = None
    dark: Level | PathLike | None = None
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
    shape: Sequence[int] | None = None
    order: str | None = None
    keep: str | Sequence[str] | None = None
    # Storage
    chunks: Mapping[str, int] | None = None
    shards: Mapping[Hashable, int] | None = None
    compression: str | None = None
    zarr_format: int = 3
    append: str | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Take the options from the arguments of a function or a command, and ignore its other arguments."""
        return cls(**{name: value for name, value in keywords.items() if name in OPTION_NAMES})

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.type is bool:
                object.__setattr__(self, field.name, check_flag(field.name, getattr(self, field.name)))
        object.__setattr__(self, "repair", _parse_repair(self.repair))
        object.__setattr__(self, "add", parse_additions(self.add, self.operation_options))
        for name in ("sel", "isel"):
            object.__setattr__(self, name, parse_indexers(name, getattr(self, name)))
        for name in ("coarsen", "smooth"):
            object.__setattr__(self, name, parse_windows(name, getattr(self, name)))
        object.__setattr__(self, "shards", parse_shards(self.shards, self.chunks))
        self._check_test()
        self._check_storage()

    def _check_test(self) -> None:
        """Raise if an option of the test is invalid, or has no effect beside the others."""
        check_choice("method", self.method, CRITERIA)
        resolve_tolerance_or_auto(self.tol, self.noise)
        if self.reflection and not any(
            "reflection" in call.operation.options for call in self.operation_calls
        ):
            raise MuellerError(
                f"Reflection matters to {format_names(_OPERATIONS_WITH_REFLECTION)} alone. "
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
        if self.shards and self.zarr_format != 3:
            raise MuellerError(
                "Only Zarr 3 has shards. Leave out shards= or zarr_format=, --shards or --zarr-format."
            )
        for name in ("coarsen", "smooth"):
            if (getattr(self, name) or {}).get(self.append, 1) > 1:
                raise MuellerError(
                    f"Cannot {name} along {self.append!r} and append along it too: later frames would change the "
                    "last values of the target. Append without that window, and filter the target into another."
                )

    @property
    def selection(self) -> Selection:
        return Selection(self.sel or {}, self.isel or {})

    @property
    def has_windows(self) -> bool:
        return bool(self.coarsen or self.smooth)

    @property
    def operation_options(self) -> dict[str, bool]:
        """The options that each operation in `add` gets, if it takes them."""
        return {"reflection": self.reflection, "partial": self.partial}

    @property
    def operation_calls(self) -> list[OperationCall]:
        """Our own operations in `add`."""
        return plan_calls(tuple(each for each in self.add if isinstance(each, str)))

    @property
    def functions(self) -> list[UserFunction]:
        """The user's functions in `add`."""
        return [each for each in self.add if isinstance(each, UserFunction)]

    @property
    def tolerance(self) -> Any:
        """The tolerance that `tol` or `noise` asks for: a number, a DataArray, or AUTO_NOISE."""
        return resolve_tolerance_or_auto(self.tol, self.noise)

    @property
    def read_keywords(self) -> dict[str, Any]:
        """The options that were given for the reader, as keywords of `open_mueller`."""
        return {name: getattr(self, name) for name in READ_OPTION_NAMES if getattr(self, name) is not None}

    @property
    def image_shape(self) -> tuple[int, int] | None:
        return ReadOptions(**self.read_keywords).shape

    @property
    def names_unnamed_axes(self) -> bool:
        """Whether an option names a dimension such as dim_2, which is how a reader calls an axis without a name."""
        by_dim = [self.sel, self.isel, self.coarsen, self.smooth, self.chunks, self.shards]
        dims = [
            self.append,
            self.concat_dim,
            *(dim for each in by_dim if isinstance(each, Mapping) for dim in each),
        ]
        return any(is_placeholder_dim(dim) for dim in dims)

    @property
    def array_options(self) -> dict[str, xr.DataArray]:
        """The options that were given as arrays, by name."""
        values = {name: getattr(self, name) for name in OPTION_NAMES}
        return {name: value for name, value in values.items() if isinstance(value, xr.DataArray)}

    def get_block_sizes(self) -> dict[Hashable, int]:
        """Return the sizes of a block that `chunks` and `shards` ask for. The planner checks them."""
        chunks = self.chunks if isinstance(self.chunks, Mapping) else {}
        sizes: dict[Any, int] = {**chunks, **(self.shards or {})}
        return {dim: size for dim, size in sizes.items() if isinstance(size, Integral)}

    def get_source_chunks(self) -> dict[Hashable, int]:
        """Return `get_block_sizes` in pixels of the source."""
        bins = self.coarsen or {}
        return {
            dim: size * bins.get(dim, 1) if size > 0 else size for dim, size in self.get_block_sizes().items()
        }

    def drop_data(self) -> Self:
        """Return a copy that is small enough to go with every task: without arrays and without the instrument."""
        dropped: dict[str, Any] = dict.fromkeys(
            [*self.array_options, "tol", "noise", "instrument", "dark", "saturation", "chunks", "sel", "isel"]
        )
        return replace(self, **dropped)

    def to_canonical(self) -> CanonicalOptions:
        """Return the canonical form. An array or an instrument appears as a digest of its values.

        >>> FilterOptions(repair=True, add="purity,lu_chipman", dims="a,b", tol=1e-6).to_canonical()
        {'add': ['lu_chipman', 'purity'], 'dims': ['a', 'b'], 'repair': 'nearest'}
        """
        values = self._normalize_values()
        defaults = FilterOptions()._normalize_values()
        return {name: values[name] for name in sorted(values) if values[name] != defaults[name]}

    def _normalize_values(self) -> CanonicalOptions:
        """Return every option as a JSON value, in the one spelling that stands for all equivalent ones."""
        values = {name: getattr(self, name) for name in OPTION_NAMES}
        read_options = ReadOptions(**self.read_keywords)
        values["dims"] = read_options.dims
        values["keep"] = read_options.keep and sorted(read_options.keep)
        values["shape"] = read_options.shape
        values["delimiter"] = read_options.delimiter
        values["group"] = read_options.group_prefix.strip("/") or None
        values["add"] = sorted(each if isinstance(each, str) else each.identity for each in self.add)
        values["sel"] = {dim: format_indexer(labels) for dim, labels in (self.sel or {}).items()}
        values["isel"] = {dim: _describe_positions(positions) for dim, positions in (self.isel or {}).items()}
        values["compression"] = self.compression or TARGET_FORMATS["zarr"].default_compression
        values["chunks"] = dict(self.chunks) if isinstance(self.chunks, Mapping) else {}
        # A noise level is another spelling of a tolerance, unless the completion uses it too.
        tolerance = self.tolerance
        if self.noise is None or not (self.complete or tolerance is AUTO_NOISE):
            values["tol"] = tolerance
            values["noise"] = None
        values["dark"] = 0 if self.dark is None else self.dark
        for name in ("tol", "noise", "dark", "saturation"):
            values[name] = _describe_level(values[name])
        if self.instrument is not None and not isinstance(self.instrument, str | os.PathLike):
            values["instrument"] = self.instrument._digest[:16]
        return {name: to_json_value(value) for name, value in values.items()}


OPTION_NAMES = tuple(field.name for field in fields(FilterOptions))


def to_json(options: CanonicalOptions) -> str:
    return json.dumps(options, sort_keys=True)


def describes_array(value: object) -> bool:
    """Return True if this value of a canonical form stands for an array."""
    return isinstance(value, dict) and value.keys() == {"dims", "sha256"}


def find_options_without_digest(options: CanonicalOptions) -> set[str]:
    """Return the options that hold a lazy array or an unknown function. Equal forms do not prove those equal."""
    names = {name for name, value in options.items() if describes_array(value) and value["sha256"] is None}
    if any(each.endswith(f"@{UNKNOWN_IDENTITY}") for each in options.get("add", ())):
        names.add("add")
    return names


def _parse_repair(repair: str | bool | None) -> str | None:
    if repair is None or isinstance(repair, bool | np.bool_):
        return "nearest" if repair else None
    check_choice("repair", repair, REPAIR_METHODS)
    return repair


def _describe_positions(positions: Indexer) -> str:
    if isinstance(positions, slice) and positions.start == 0 and (positions.step or 1) > 0:
        positions = slice(None, positions.stop, positions.step)
    return format_indexer(positions)


def _describe_level(level: object) -> object:
    """Return a number as a float, and an array as its dimensions and a digest. A lazy array has no digest."""
    if level is None or isinstance(level, str | os.PathLike):
        return level
    array = level if isinstance(level, xr.DataArray) else xr.DataArray(masked_to_nan(strip_units(level)))
    if array.dtype.kind not in "biuf":
        return repr(level)  # the run raises an error for it later
    array = array.transpose(*sorted(array.dims, key=str))
    if is_chunked(strip_units(array.data)):
        return {"dims": array.dims, "sha256": None}
    units = get_pint_units(array.data if isinstance(level, xr.DataArray) else level)
    if not array.ndim and units is None:
        # The last digits of a tolerance that comes from a noise level depend on the machine.
        return float(f"{float(array):.12g}")
    return {"dims": array.dims, "sha256": _hash_array(array, units)}


def _hash_array(array: xr.DataArray, units: object) -> str:
    """Return a digest of the values and the labels. The name, the attributes and the dtype do not count."""
    labels = {
        name: get_values(coord).tolist() for name, coord in array.coords.variables.items() if coord.ndim == 1
    }
    header = {"shape": array.shape, "labels": labels, "units": units}
    digest = hashlib.sha256(to_json(to_json_value(header)).encode())
    for part in np.atleast_2d(get_values(array.variable)):
        digest.update(np.ascontiguousarray(part, "<f8").data)
    return digest.hexdigest()
