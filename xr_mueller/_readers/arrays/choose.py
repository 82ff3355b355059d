"""Find the matrix among the arrays of a file, and its axes among those of an array. Never guess."""

import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller import _elements
from xr_mueller._errors import MuellerError, listing
from xr_mueller._labelled.dimensions import Evidence, row_first, squares
from xr_mueller._labelled.find import NoMatrix
from xr_mueller._readers import result
from xr_mueller._readers.arrays.matrices import Matrices, Packed, Planes
from xr_mueller._readers.arrays.stored import Stored, whole
from xr_mueller._readers.axes import AXES, known_unit, name_and_unit, unit_attrs
from xr_mueller._readers.options import Options


@dataclass(frozen=True)
class Entry:
    """An array, and what its file says about it. `dims` maps axes to names, `scales` to other entries."""

    array: Stored
    unit: str = ""
    dims: Mapping[int, str] = field(default_factory=dict)
    scales: Mapping[int, str] = field(default_factory=dict)


def from_entries(entries: Mapping[str, Entry], name: str, options: Options) -> xr.Dataset:
    """The Dataset for a file of named arrays. A name may be a path, with slashes."""
    keys = _choose(entries, name, options)
    if len(keys) == 1:
        return from_array(entries[keys[0]], f"{name}:{keys[0]}", options, entries, keys[0])
    order = [key and f"{name}:{key}" for key in _elements.arrange(keys, repr(name))]
    planes = Planes({f"{name}:{key}": entries[key].array for key in keys}, order)
    planes.check_first(repr(name))
    entry = entries[keys[0]]
    return _labelled(planes, entry, range(len(entry.array.shape)), entries, keys[0])


def from_array(
    entry: Entry, name: str, options: Options, others: Mapping[str, Entry] | None = None, key: str = ""
) -> xr.Dataset:
    """The Dataset for one array that holds whole matrices."""
    axes = _matrix_axes(entry, name, options.dims)
    order = _labelled_order(others or {}, key, name) if len(axes) == 1 else None
    pixel_axes = [axis for axis in range(len(entry.array.shape)) if axis not in axes]
    return _labelled(Packed(entry.array, axes, name, order), entry, pixel_axes, others or {}, key)


def _could_hold(shape: tuple[int, ...]) -> bool:
    return shape.count(4) > 1 or 16 in shape


def _choose(entries: Mapping[str, Entry], name: str, options: Options) -> list[str]:
    """The key of the array that holds the matrices, or the keys of their elements."""
    folder = f"{(options.group or '').strip('/')}/".lstrip("/")
    keys = [key for key in entries if key.startswith(folder) and entries[key].array.dtype.kind in "fiuc"]
    if not keys and folder:
        groups = sorted({posixpath.dirname(key) for key in entries} - {""})
        there = f"Choose {listing(groups, 'or')}" if groups else "It has no groups"
        raise MuellerError(f"{name!r} has no numbers in a group {options.group!r}. {there}.")
    families = {prefix: group for prefix, group in _elements.families(keys).items() if len(group) > 1}
    if options.var is not None:
        var = folder + options.var.strip("/")
        found = [[key] for key in keys if key == var] or [[k] for k in keys if k.endswith(f"/{options.var}")]
        wanted = _elements.fold_prefix(var)
        found = found or [group for prefix, group in families.items() if prefix.rstrip("/") == wanted]
    else:
        sets = result.candidates(keys)
        members = {key for group in families.values() if len(group) >= result.SEVERAL for key in group}
        arrays = [key for key in keys if key not in members and _could_hold(entries[key].array.shape)]
        # Sixteen wavelengths beside a cube are no matrix, and neither are Jones matrices.
        likely = [
            k for k in arrays if _length(entries[k].array) is None and entries[k].array.dtype.kind != "c"
        ]
        found = [*sets.values(), *([key] for key in (likely if likely or sets else arrays))]
        if not found and families:
            found = [max(families.values(), key=len)]  # the error will name those that are missing
    if len(found) == 1:
        return found[0]
    if found:
        choices = [group[0] if len(group) == 1 else group[0].rstrip("01234_,()[]") for group in found]
        raise MuellerError(
            f"Cannot tell what holds the Mueller matrix in {name!r}: {listing(choices)} all could. "
            "Choose one with var=, or --var."
        )
    held = listing(f"{key} {entries[key].array.shape}" for key in keys) or "no arrays of numbers"
    if options.var is not None:
        raise MuellerError(f"{name!r} has no array {options.var!r}. It holds {held}. Check var=, or --var.")
    raise NoMatrix(
        f"There is no Mueller matrix in {name!r}, which holds {held}. Save an array with two axes of size 4 "
        "or one of size 16, or sixteen arrays M11 to M44."
    )


def _matrix_axes(entry: Entry, name: str, dims: tuple[str, ...] | None) -> list[int]:
    shape = entry.array.shape
    names = [entry.dims.get(axis, f"dim_{axis}") for axis in range(len(shape))]
    sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(names, shape, strict=True))
    if dims is not None:
        spellings = {
            word: k for k, dim in enumerate(names) for word in (f"dim_{k}", str(k), str(k - len(shape)), dim)
        }
        axes = [spellings.get(dim, -1) for dim in dims]
        if -1 in axes or len(set(axes)) < len(axes) or [shape[k] for k in axes] not in ([4, 4], [16]):
            raise MuellerError(
                f"The matrix of {name!r} cannot lie along {listing(dims)}: its dimensions are ({sizes}). Name "
                "two of size 4, row first, or one of size 16 with dims=, or --dims."
            )
        return axes
    fours, sixteens = ([k for k, size in enumerate(shape) if size == n] for n in (4, 16))
    pairs = squares({names[k]: 4 for k in fours}, 4)
    if len(told := [pair for evidence, pair in pairs if evidence >= Evidence.NAME]) == 1:
        return [names.index(str(dim)) for dim in told[0]]
    # An axis that the file calls "wavelength" or "x" holds no matrix, whatever its size.
    fours, sixteens = (
        [k for k in axes if name_and_unit(names[k])[0] not in AXES[:-2]] for axes in (fours, sixteens)
    )
    if len(fours) == 2 and not sixteens:
        return fours[:: 1 if row_first(*(names[k] for k in fours))[0] == names[fours[0]] else -1]
    if len(sixteens) == 1 and len(fours) < 2:
        return sixteens
    if len(fours) < 2 and not sixteens:
        raise MuellerError(
            f"There is no Mueller matrix in {name!r}, whose dimensions are ({sizes}). It needs two of size 4, "
            "or one of size 16. If the file is the image of one element, give its folder."
        )
    example = tuple(names[k] for k in (fours[-2:] if len(fours) > 1 else sixteens[-1:]))
    raise MuellerError(
        f"Cannot tell which dimensions of {name!r} hold the Mueller matrix: they are ({sizes}). "
        f"Name them, row first: dims={example!r}, or --dims {','.join(example)}."
    )


def _labelled_order(entries: Mapping[str, Entry], key: str, name: str) -> list[int] | None:
    """Where each element lies on the axis of sixteen, if a list of their names stands beside the array."""
    for other, entry in entries.items():
        beside = posixpath.dirname(other) == posixpath.dirname(key)
        if beside and entry.array.dtype.kind in "SU" and _length(entry.array) == 16:
            labels = whole(entry.array).ravel().astype(str).tolist()
            if all(map(_elements.parse, labels)):
                return [labels.index(label) for label in _elements.arrange(labels, repr(name))]
    return None


def _length(array: Stored) -> int | None:
    """The length of a vector. MATLAB has none, only rows and columns."""
    long = [size for size in array.shape if size != 1]
    return None if len(long) > 1 else (*long, 1)[0]


def _labelled(
    matrices: Matrices, entry: Entry, axes: Sequence[int], others: Mapping[str, Entry], key: str
) -> xr.Dataset:
    """Name the pixel `axes`: as the file does, or after a vector such as `wavelength` that fits only one."""
    shape = entry.array.shape
    dims = {axis: entry.dims.get(axis, f"dim_{axis}") for axis in axes}
    coords: dict[str, Any] = {}
    attached = {scale: axis for axis, scale in entry.scales.items() if axis in dims and scale in others}
    # From the array's own group up to the root.
    near = [
        other for other in others if key.startswith(posixpath.dirname(f"/{other}")[1:] + "/" * ("/" in other))
    ]
    for other in [*attached, *sorted(near, key=lambda other: -other.count("/"))]:
        vector = others[other]
        name, unit = name_and_unit(posixpath.basename(other))
        length = _length(vector.array)
        if name in coords or vector.array.dtype.kind not in "fiu" or not (other in attached or name in AXES):
            continue
        attrs = unit_attrs(known_unit(vector.unit) or vector.unit or unit)
        fits = [axis for axis in dims if shape[axis] == length]
        own = [axis for axis in fits if axis == attached.get(other) or name_and_unit(dims[axis])[0] == name]
        if len(fits := own or fits) == 1 and (own or length != 1):
            if own or dims[fits[0]].startswith("dim_"):
                dims[fits[0]] = name
            coords[name] = (fits[0], _native(vector.array), attrs)
        elif length == 1:
            coords[name] = (None, _native(vector.array)[0], attrs)
    if len(set(dims.values())) < len(dims):
        dims = {axis: f"dim_{axis}" for axis in axes}
    coords = {name: (() if axis is None else dims[axis], *rest) for name, (axis, *rest) in coords.items()}
    ds = matrices.to_dataset(list(dims.values()), coords)
    ds.variables[result.MATRIX].attrs.update(unit_attrs(entry.unit))
    return ds


def _native(vector: Stored) -> np.ndarray:
    return whole(vector).ravel().astype(vector.dtype.newbyteorder("="))
