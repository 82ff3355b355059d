"""Merge the schema of the new frames with that of the target, by the rules of `xr_mueller._io.schema`.

Each array of the target then stays as it is, is extended by the new values, or is replaced whole. An array is
replaced if it gains the append dimension, or if its dtype or packing cannot hold the new values.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import encode_variable
from xr_mueller._core.chunking import MAX_CHUNK_BYTES
from xr_mueller._core.coding import CODING_ATTRS
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.lazy import load_variable
from xr_mueller._io.raw import guard_against_rounding
from xr_mueller._io.schema import (
    Schema,
    are_variables_equal,
    compare_schemas,
    differ_by_rounding_only,
    get_frame_sizes,
    promote_attrs,
)
from xr_mueller._ops.noise import NOISE_OUTPUT
from xr_mueller._pipeline.append.select import ExistingStore, decode_target, describe_kind
from xr_mueller._pipeline.encoding import convert_attrs, reset_encoding, to_json_value
from xr_mueller._pipeline.plan import MAX_EAGER_BYTES, Plan
from xr_mueller._pipeline.recipe import TOLERANCE

_CODING_KEYS = (*CODING_ATTRS, "units", "calendar", "_Encoding")


@dataclass(frozen=True)
class MergedSchema:
    """What an append does to the arrays of the target."""

    part: xr.Dataset  # the template of the new frames, with its attributes as JSON values
    extended: Mapping[Hashable, xr.Variable]  # the new values of arrays, encoded as the target stores them
    replaced: Mapping[Hashable, xr.Variable]  # whole arrays, decoded
    new_coords: Sequence[Hashable]  # made from root attributes that have started to differ
    # Whether the source has all frames of the target too, so that its attributes hold for the whole series.
    is_whole_series: bool


def merge_schemas(
    plan: Plan,
    store: ExistingStore,
    load: Callable[[xr.Variable], xr.Variable],
    *,
    is_whole_series: bool,
    single_frames: bool,
) -> MergedSchema:
    """Raise if the new frames do not fit the target. `single_frames` says that each file of the source is one frame."""
    assert plan.filter is not None
    dim = store.dim
    part = convert_attrs(plan.template, to_json_value)
    old = Schema(store.ds.variables, store.raw.attrs, store.length)
    new = Schema(decode_target(plan.template).variables, part.attrs, part.sizes[dim])
    old_coords, new_coords = promote_attrs(
        [old, new], dim, single_frames=single_frames, allow_new=not is_whole_series
    )
    old = Schema({**old.variables, **old_coords}, old.attrs, old.length)
    new = Schema({**new.variables, **new_coords}, new.attrs, new.length)
    _check_same_variables(old, new, store)

    merger = _ArrayMerger(store, old, new, {**plan.template.variables, **new_coords}, load, is_whole_series)
    for name in plan.filter.output_names:
        merger.merge_output(name)
    for name in old.variables:
        if name not in plan.filter.output_names:
            merger.merge_copied_variable(name)
    merger.replace_bounds()
    return MergedSchema(part, merger.extended, merger.replaced, list(old_coords), is_whole_series)


def _check_same_variables(old: Schema, new: Schema, store: ExistingStore) -> None:
    """The dimensions may differ in the append dimension, which a variable can gain."""
    difference = compare_schemas(old, new, store.dim)
    for side, names in (("target", difference.only_in_first), ("new part", difference.only_in_second)):
        if names:
            raise store.make_error(
                f"only the {side} has {format_names(names)}", "Check the source and the options."
            )
    if difference.other_sizes:
        name = difference.other_sizes[0]
        old_sizes, new_sizes = (get_frame_sizes(each.variables[name], store.dim) for each in (old, new))
        raise store.make_error(f"{name!r} has the sizes {old_sizes} there, and {new_sizes} in the source")
    if difference.other_meaning:
        raise store.make_error(difference.other_meaning[0], "Convert those of the source.")


class _ArrayMerger:
    """Fills `extended` and `replaced`, one array at a time."""

    def __init__(
        self,
        store: ExistingStore,
        old: Schema,
        new: Schema,
        new_raw: Mapping[Hashable, xr.Variable],
        load: Callable[[xr.Variable], xr.Variable],
        is_whole_series: bool,
    ) -> None:
        self.store = store
        self.dim = store.dim
        self.old = old
        self.new = new
        self.new_raw = new_raw  # the variables of `new` as a new target would store them
        self.load = load
        self.is_whole_series = is_whole_series
        self.extended: dict[Hashable, xr.Variable] = {}
        self.replaced: dict[Hashable, xr.Variable] = {}

    def merge_output(self, name: Hashable) -> None:
        """Extend a variable that is computed from the matrices."""
        old, new = self.store.raw.variables[name], self.new_raw[name]
        if self.dim not in old.dims or self.dim not in new.dims:
            raise self.store.make_error(f"{name!r} does not lie along {self.dim!r}", "Check the name.")
        if old.dtype != new.dtype:
            raise self.store.make_error(
                f"{name!r} is {old.dtype} there, and {new.dtype} in the new part", "Convert it."
            )
        self.extended[name] = new.transpose(*old.dims)

    def merge_copied_variable(self, name: Hashable) -> None:
        """Extend, replace or keep a variable that comes from the source."""
        old, new = self.old.variables[name], self._load_if_small(self.new.variables[name])
        if old.size and _describe_variable_kind(old) != _describe_variable_kind(new):
            raise self.store.make_error(
                f"{name!r} holds {_describe_variable_kind(old)} there, and not in the source"
            )

        if self.dim in old.dims:
            new = self._broadcast(new, old.dims, self.new.length)
            is_in_store = name in self.store.raw.variables
            if not (is_in_store and self._try_to_extend(name, old, new)):
                self._replace(name, old, new)
        elif not are_variables_equal([self._broadcast(old, new.dims, self.new.length), new]):
            if differ_by_rounding_only(name, [old, new]):
                return
            if not self._may_gain_dim(name, old, new):
                raise self.store.make_error(f"{name!r} has other values in the source", "Check the source.")
            dims = new.dims if self.dim in new.dims else (self.dim, *old.dims)
            self._replace(
                name, self._broadcast(old, dims, self.old.length), self._broadcast(new, dims, self.new.length)
            )

    def replace_bounds(self) -> None:
        """Replace the bounds of each replaced coordinate too. The bounds of times are stored in its units."""
        for name in list(self.replaced):
            coord = self.old.variables[name]
            bounds = coord.attrs.get("bounds", coord.encoding.get("bounds"))
            if bounds in self.extended:
                old = self.old.variables[bounds]
                self._replace(
                    bounds, old, self._broadcast(self.new.variables[bounds], old.dims, self.new.length)
                )

    def _may_gain_dim(self, name: Hashable, old: xr.Variable, new: xr.Variable) -> bool:
        """Return True if a variable that differs in the new frames may become an array along the append dimension.

        A scalar reading may. A map or a label that differs points to another series, unless the target has one frame.
        """
        if name == TOLERANCE and NOISE_OUTPUT.name not in self.old.variables:
            # The tolerance then comes from an option, and not from the source.
            return False
        if self.is_whole_series and self.dim not in new.dims:
            return False
        is_coord = name in self.store.ds.coords
        if is_coord and old.dims:
            return False
        return self.old.length == 1 or not (is_coord or old.dims)

    def _try_to_extend(self, name: Hashable, old: xr.Variable, new: xr.Variable) -> bool:
        """Encode the new values as the array stores its own. Return False if that would change them."""
        old_raw, new_raw = self.store.raw.variables[name], self.new_raw[name]
        coding = _Coding(old_raw, old)
        if coding.equals(_Coding(new_raw, self.new.variables[name])) and set(new_raw.dims) <= set(
            old_raw.dims
        ):
            self.extended[name] = self._load_if_small(self._broadcast(new_raw, old_raw.dims, self.new.length))
            return True

        guard_against_rounding(new, name, [new_raw])
        if new.chunks is None:
            data = coding.encode(new.to_numpy())
            if data is None:
                return False
        else:
            meta = np.empty((0,) * new.ndim, old_raw.dtype)
            data = new.data.map_blocks(_encode_block, coding, str(self._make_coding_error(name)), meta=meta)
        self.extended[name] = xr.Variable(old_raw.dims, data)
        return True

    def _replace(self, name: Hashable, old: xr.Variable, new: xr.Variable) -> None:
        """Join the old and the new values in memory, in a dtype that holds both exactly."""
        if old.nbytes + new.nbytes > MAX_CHUNK_BYTES:
            raise self._make_coding_error(name)
        old_raw = self.store.raw.variables.get(name, old)
        old, new = self.load(old), self.load(new)
        guard_against_rounding(old, name, [old_raw])
        parts = [each.values.astype(object) if each.dtype.kind == "T" else each.values for each in (old, new)]
        joined = np.concatenate(parts, old.get_axis_num(self.dim))
        if joined.dtype.kind in "fmM" and not all(
            _is_exact_copy(each.astype(joined.dtype), each) for each in parts
        ):
            raise self.store.make_error(
                f"{name!r} is {old.dtype} there and {new.dtype} in the source, and neither holds all values exactly",
                "Convert it.",
            )
        variable = xr.Variable(old.dims, joined, old.attrs, old.encoding)
        reset_encoding(variable)
        if "coordinates" in old_raw.attrs:
            variable.attrs["coordinates"] = old_raw.attrs["coordinates"]
        self.replaced[name] = variable
        self.extended.pop(name, None)

    def _broadcast(self, variable: xr.Variable, dims: Iterable[Hashable], n_frames: int) -> xr.Variable:
        """Return the variable with these dimensions. If it lacks the append dimension, it is repeated along that."""
        sizes: dict[Hashable, int] = {self.dim: n_frames, **variable.sizes}
        return variable.to_base_variable().set_dims({dim: sizes[dim] for dim in dims})

    def _load_if_small(self, variable: xr.Variable) -> xr.Variable:
        return self.load(variable) if variable.nbytes <= MAX_EAGER_BYTES else variable

    def _make_coding_error(self, name: Hashable) -> MuellerError:
        return self.store.make_error(f"it stores {name!r} in a form that cannot hold the new values")


def _describe_variable_kind(variable: xr.Variable) -> str:
    if variable.dtype.hasobject:  # the first value tells text from dates
        return describe_kind(load_variable(variable[(slice(1),) * variable.ndim]).values)
    return describe_kind(np.empty(0, variable.dtype))


class _Coding:
    """How an array stores its values: its dtype, and the attributes that decoding has used."""

    def __init__(self, raw: xr.Variable, decoded: xr.Variable) -> None:
        self.raw_dtype = raw.dtype if raw.dtype.kind == "T" else raw.dtype.newbyteorder("=")
        self.decoded_dtype = decoded.dtype
        self.text_length = raw.shape[decoded.ndim :]  # if text is stored as characters along a dimension
        self.attrs = {
            key: decoded.encoding[key] for key in _CODING_KEYS if _is_set(decoded.encoding.get(key))
        }
        if decoded.dtype.kind == "m":  # without this attribute, xarray reads a duration as a plain number
            self.attrs["dtype"] = raw.attrs.get("dtype", str(decoded.dtype))

    def equals(self, other: "_Coding") -> bool:
        return self._to_tuple() == other._to_tuple()

    def _to_tuple(self) -> tuple[object, ...]:
        attrs = {key: np.asarray(value).tolist() for key, value in self.attrs.items()}
        return self.raw_dtype, self.decoded_dtype, self.text_length, attrs

    def encode(self, values: np.ndarray) -> np.ndarray | None:
        """Return the values as the array would store them, or None if they would not be read back exactly."""
        if self.text_length:
            return None
        if values.dtype == self.raw_dtype and not self.attrs:
            return values
        flat = values.ravel()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # they warn of a loss, which the comparison finds
                raw = self._encode_flat(flat)
                read_back = decode_target(xr.Dataset({"v": ("n", raw, self.attrs)})).variables["v"].values
                return raw.reshape(values.shape) if _is_exact_copy(read_back, flat) else None
        except (ValueError, TypeError, OverflowError):
            return None

    def _encode_flat(self, flat: np.ndarray) -> np.ndarray:
        if self.raw_dtype.kind in "OSTU":
            return flat.astype(self.raw_dtype)
        variable = xr.Variable("n", flat, encoding=self.attrs | {"dtype": self.raw_dtype})
        return np.asarray(encode_variable(variable).values).astype(self.raw_dtype)


def _encode_block(values: np.ndarray, coding: _Coding, error_message: str) -> np.ndarray:
    raw = coding.encode(values)
    if raw is None:
        raise MuellerError(error_message)
    return raw


def _is_exact_copy(copy: np.ndarray, values: np.ndarray) -> bool:
    """Return True if a copy in another dtype has lost nothing. numpy's == takes 30 for 30 s, and rounds integers."""
    if (copy.dtype.kind in "mM" or values.dtype.kind in "mM") and copy.dtype.kind != values.dtype.kind:
        return False
    candidates = [copy, copy.astype(values.dtype)] if values.dtype.kind in "iufmM" else [copy]
    original = xr.Variable("n", values.ravel())
    return all(xr.Variable("n", candidate.ravel()).equals(original) for candidate in candidates)


def _is_set(value: object) -> bool:
    """Return False for None, and for NaN, which as a fill value changes nothing."""
    is_nan = isinstance(value, float | complex | np.inexact) and bool(np.isnan(value))
    return value is not None and not is_nan
