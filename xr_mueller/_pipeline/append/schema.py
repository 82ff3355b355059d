"""Hold the plan for a new part against its target, and say what becomes of each array there."""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from math import lcm
from typing import Any

import numpy as np
import xarray as xr
from xarray.conventions import encode_cf_variable

from xr_mueller._core import chunking
from xr_mueller._core.coding import CODING
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io import raw as twins
from xr_mueller._io import schema
from xr_mueller._io.combine import same, stated_otherwise
from xr_mueller._io.lazy import load_variable
from xr_mueller._ops.noise import NOISE
from xr_mueller._pipeline import encoding
from xr_mueller._pipeline.append.select import Held, kind_of, meant
from xr_mueller._pipeline.plan import SMALL, Plan
from xr_mueller._pipeline.provenance import compare_options
from xr_mueller._pipeline.recipe import STATUS, TOLERANCE

# ---
# Store values in the way in which an array of the target stores its own, if that loses nothing.


_KEYS = (*CODING, "units", "calendar", "_Encoding")


class Coding:
    """The type of a variable as it is stored, and what decoding has taken from its attributes."""

    def __init__(self, stored: xr.Variable, decoded: xr.Variable) -> None:
        self.dtype, self.meant = (
            stored.dtype.newbyteorder("=") if stored.dtype.kind != "T" else stored.dtype,
            decoded.dtype,
        )
        self.characters = stored.shape[
            decoded.ndim :
        ]  # the length of text that lies along a dimension of its own
        self.attrs = {key: value for key in _KEYS if not _is_blank(value := decoded.encoding.get(key))}
        if decoded.dtype.kind == "m":  # without this attribute, xarray reads a duration as a plain number
            self.attrs["dtype"] = stored.attrs.get("dtype", str(decoded.dtype))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coding) and self._facts() == other._facts()

    def _facts(self) -> Any:
        attrs = {key: np.asarray(value).tolist() for key, value in self.attrs.items()}
        return self.dtype, self.meant, self.characters, attrs

    def stored(self, values: np.ndarray) -> np.ndarray | None:
        """None if they would not be read back as they are."""
        if self.characters:
            return None
        if values.dtype == self.dtype and not self.attrs:
            return values
        flat = values.ravel()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # of a loss, which the comparison finds
                stored = self._encoded(flat)
                back = meant(xr.Dataset({"v": ("n", stored, self.attrs)})).variables["v"]
                return stored.reshape(values.shape) if is_exactly(back.values, flat) else None
        except (ValueError, TypeError, OverflowError):
            return None

    def _encoded(self, flat: np.ndarray) -> np.ndarray:
        if self.dtype.kind in "OSTU":
            return flat.astype(self.dtype)
        variable = xr.Variable("n", flat, encoding=self.attrs | {"dtype": self.dtype})
        return np.asarray(encode_cf_variable(variable).values).astype(self.dtype)


def is_exactly(copy: np.ndarray, values: np.ndarray) -> bool:
    """Whether a copy in another dtype has lost nothing. numpy would take 30 for 30 s, and round large integers."""
    if (copy.dtype.kind in "mM" or values.dtype.kind in "mM") and copy.dtype.kind != values.dtype.kind:
        return False
    versions = [copy, copy.astype(values.dtype)] if values.dtype.kind in "iufmM" else [copy]
    return all(xr.Variable("n", each.ravel()).equals(xr.Variable("n", values.ravel())) for each in versions)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float | complex | np.inexact) and bool(np.isnan(value)))


# ---
# Hold the plan for a new part against its target, and say what becomes of each array there.


class Growth:
    """`grown` are the new values of arrays, as they are stored there, and `replaced` arrays to be written whole.

    The plan is changed to fill the target's chunks. With `whole`, the source has all that the target holds.
    With `single`, each of its files is one frame. `records_options` is that of the target's note.
    """

    def __init__(self, plan: Plan, held: Held, *, whole: bool, single: bool, records_options: bool) -> None:
        self.plan, self.held, self.dim, self.whole = plan, held, held.dim, whole
        self.added: int = plan.template.sizes[held.dim]
        self.grown: dict[Hashable, xr.Variable] = {}
        self.replaced: dict[Hashable, xr.Variable] = {}
        self.described = encoding.with_attrs(plan.template, encoding.json_value)
        self.unchecked_options = self._refuse_other_options(records_options)
        self.stored = dict(plan.template.variables)
        self.old, self.new = dict(held.ds.variables), dict(meant(plan.template).variables)
        self.lifted = self._from_attributes(single)
        self._refuse_other_variables()
        for name in plan.derived:
            self._derived(name)
        for name in [name for name in self.old if name not in plan.derived]:
            self._carried(name)
        self._fit_plan()

    def _refuse_other_options(self, records_all: bool) -> list[str]:
        """Returns the options that could not be compared."""
        comparison = compare_options(self.held.raw, self.described, self.dim, records_all=records_all)
        if comparison.difference:
            raise self.held.refusal(comparison.difference, "Give the same options as before.")
        return comparison.unchecked

    def _from_attributes(self, single: bool) -> list[str]:
        """Where files are joined, an attribute that differs becomes a coordinate. Returns those that are new."""
        attrs, lifted = [self.held.raw.attrs, self.described.attrs], []
        sides = [(self.old, self.held.length), (self.new, self.added)]
        for key in dict.fromkeys([*attrs[0], *attrs[1]]):
            name = schema.coordinate_name(key)
            have = [variables[name] for variables, _ in sides if name in variables]
            lacking = [
                (side, each.get(key)) for side, each in zip(sides, attrs, strict=True) if name not in side[0]
            ]
            values = [value for _, value in lacking]
            if key == "coordinates" or not name or name in self.held.raw.dims or not lacking:
                continue
            differs = not have and not self.whole and not schema.same(*values)
            along = bool(have) and have[0].dims == (self.dim,)
            if (along or differs) and schema.may_label(key, values, single=along or single):
                lifted += [name] * (name not in self.old)
                for (variables, size), value in lacking:
                    variables[name] = xr.Variable((self.dim,), np.array([value] * size))
                self.stored.setdefault(name, self.new[name])
        return lifted

    def _refuse_other_variables(self) -> None:
        for side, mine, others in (("target", self.old, self.new), ("new part", self.new, self.old)):
            if odd := [name for name in mine if name not in others]:
                raise self.held.refusal(
                    f"only the {side} has {format_names(odd)}", "Check the source and the options."
                )
        for name, old in self.old.items():
            new = self.new[name]
            sizes = [{dim: n for dim, n in each.sizes.items() if dim != self.dim} for each in (old, new)]
            if sizes[0] != sizes[1]:
                raise self.held.refusal(
                    f"{name!r} has the sizes {sizes[0]} there, and {sizes[1]} in the source"
                )
            if difference := stated_otherwise(name, old, new):
                raise self.held.refusal(difference, "Convert those of the source.")

    def _derived(self, name: Hashable) -> None:
        old, new = self.held.raw.variables[name], self.stored[name]
        if self.dim not in old.dims or self.dim not in new.dims:
            raise self.held.refusal(f"{name!r} does not lie along {self.dim!r}", "Check the name.")
        if old.dtype != new.dtype:
            raise self.held.refusal(
                f"{name!r} is {old.dtype} there, and {new.dtype} in the new part", "Convert it."
            )
        self.grown[name] = new.transpose(*old.dims)

    def _carried(self, name: Hashable) -> None:
        old, new = self.old[name], self.new[name]
        if new.nbytes <= SMALL:
            new = load_variable(new, self.plan.scheduler)
        if old.size and kind_of(_sample(old)) != kind_of(_sample(new)):
            raise self.held.refusal(f"{name!r} holds {kind_of(_sample(old))} there, and not in the source")
        if self.dim in old.dims:
            new = _spread(new, old.dims, self.dim, self.added)
            if name in self.lifted or not self._grow(name, old, new):
                self._replace(name, old, new)
        elif not same([_spread(old, new.dims, self.dim, self.added), new]):
            if not self._may_vary(name, old, new):
                raise self.held.refusal(f"{name!r} has other values in the source", "Check the source.")
            dims = new.dims if self.dim in new.dims else (self.dim, *old.dims)
            self._replace(
                name, _spread(old, dims, self.dim, self.held.length), _spread(new, dims, self.dim, self.added)
            )

    def _may_vary(self, name: Hashable, old: xr.Variable, new: xr.Variable) -> bool:
        """Whether what was the same in all files so far gains the dimension, as it does where files are joined.

        A single reading may. A map or a label that differs tells of another series, unless one frame is all there is.
        """
        if name == TOLERANCE and NOISE.name not in self.old:  # it is an option, and no reading of the source
            return False
        is_coord = name in self.held.ds.coords
        if (self.whole and self.dim not in new.dims) or (is_coord and old.dims):
            return False
        return self.held.length == 1 or not (is_coord or old.dims)

    def _grow(self, name: Hashable, old: xr.Variable, new: xr.Variable) -> bool:
        """Whether the array can take the new values as it is."""
        raw, stored = self.held.raw.variables[name], self.stored[name]
        coding = Coding(raw, old)
        if coding == Coding(stored, self.new[name]) and set(stored.dims) <= set(raw.dims):
            values = _spread(stored, raw.dims, self.dim, self.added)
            self.grown[name] = (
                load_variable(values, self.plan.scheduler) if values.nbytes <= SMALL else values
            )
            return True
        twins.refuse_rounding(new, name, [stored])
        if new.chunks is None:
            data = coding.stored(new.to_numpy())
        else:
            unfit = self.held.refusal(f"it stores {name!r} in a form that cannot hold the new values")
            data = new.data.map_blocks(_stored, coding, str(unfit), meta=np.empty((0,) * new.ndim, raw.dtype))
        if data is not None:
            self.grown[name] = xr.Variable(raw.dims, data)
        return data is not None

    def _replace(self, name: Hashable, old: xr.Variable, new: xr.Variable) -> None:
        if old.nbytes + new.nbytes > chunking.MAX_CHUNK_BYTES:
            raise self.held.refusal(f"it stores {name!r} in a form that cannot hold the new values")
        raw = self.held.raw.variables.get(name, old)
        old, new = (load_variable(each, self.plan.scheduler) for each in (old, new))
        twins.refuse_rounding(old, name, [raw])
        values = [
            each.values.astype(object) if each.dtype.kind == "T" else each.values for each in (old, new)
        ]
        joined = np.concatenate(values, old.get_axis_num(self.dim))
        if joined.dtype.kind in "fmM" and not all(
            is_exactly(each.astype(joined.dtype), each) for each in values
        ):
            raise self.held.refusal(
                f"{name!r} is {old.dtype} there and {new.dtype} in the source, and neither holds all values exactly",
                "Convert it.",
            )
        whole = xr.Variable(old.dims, joined, old.attrs, old.encoding)
        encoding.refresh(whole)
        whole.attrs |= {key: raw.attrs[key] for key in ["coordinates"] if key in raw.attrs}
        self.replaced[name] = whole
        self.grown.pop(name, None)

    def _fit_plan(self) -> None:
        plan, held = self.plan, self.held
        for name in list(self.replaced):  # the bounds of times are stored in the units of those
            bounds = self.old[name].attrs.get("bounds", self.old[name].encoding.get("bounds"))
            if bounds in self.grown:
                old = self.old[bounds]
                self._replace(bounds, old, _spread(self.new[bounds], old.dims, self.dim, self.added))
        groups: dict[Any, list[Hashable]] = defaultdict(list)
        for name, variable in self.grown.items():
            if variable.chunks is not None and variable.size and name not in plan.derived:
                groups[tuple(held.chunks(name).items())].append(name)
        plan.copies = [(names, dict(shape)) for shape, names in groups.items()]
        shapes = [held.chunks(name) for name in plan.derived]
        whole = {dim: size for dim, size in plan.shape.items() if dim not in plan.template[STATUS].dims}
        plan.shape = {dim: lcm(*(shape.get(dim, 1) for shape in shapes)) for dim in plan.shape} | whole
        plan.dims = {name: variable.dims for name, variable in self.grown.items()}
        plan.start = {self.dim: held.length}


def _sample(variable: xr.Variable) -> Any:
    """Enough of it to tell its kind."""
    return (
        load_variable(variable[(slice(1),) * variable.ndim]).values if variable.dtype.hasobject else variable
    )


def _spread(variable: xr.Variable, dims: Iterable[Hashable], dim: Hashable, size: int) -> xr.Variable:
    """With these dimensions. Along `dim` it is repeated, if it lacks that."""
    sizes: Mapping[Hashable, int] = {dim: size, **variable.sizes}
    return variable.to_base_variable().set_dims({each: sizes[each] for each in dims})


def _stored(values: np.ndarray, coding: Coding, refusal: str) -> np.ndarray:
    if (stored := coding.stored(values)) is None:
        raise MuellerError(refusal)
    return stored
