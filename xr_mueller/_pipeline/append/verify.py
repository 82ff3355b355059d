"""Check that the frames which a target seems to hold already are really those of the source.

A file whose id is in the manifest needs no check. The frames of other files are computed again and compared. To keep
an append quick, only the last frames of a file that has grown are compared.
"""

import math
import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.cube import Cube
from xr_mueller._core.formatting import format_label
from xr_mueller._errors import format_names, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io.raw import SourceData
from xr_mueller._pipeline.append.select import ExistingStore, decode_target
from xr_mueller._pipeline.manifest import Manifest
from xr_mueller._pipeline.plan import FilterStep, Plan
from xr_mueller._pipeline.recipe import STATUS
from xr_mueller._pipeline.source import Source

# Of a file that has grown, or that the manifest does not know, this much is compared; but at least one frame.
MAX_COMPARED_BYTES = 2**24
_SAMPLE_PIXELS = 4096  # that are read for a sample of a frame
_SAMPLE_VALUES = 64  # that are kept of them
_RELATIVE_TOLERANCE = 1e-4  # of the largest value, since processors round differently

Loader = Callable[[xr.Variable], xr.Variable]  # computes a lazy variable


class _SourceFile(NamedTuple):
    """One file of a source that was joined from several, or else the whole source."""

    name: str
    n_frames: int
    held_frames: np.ndarray  # the positions in the source of those of its frames that the target holds
    has_id: bool  # whether a change to it would show in its size or time
    is_known: bool  # whether the manifest has its present id
    zarr_path: FsPath | None  # its path, if it is a Zarr store that the manifest does not know


@dataclass(frozen=True)
class FrameVerifier:
    """Checks that the frames of the source which the target holds already have not changed."""

    source: Source
    data: SourceData
    store: ExistingStore
    manifest: Manifest
    positions: np.ndarray  # of each frame of the source in the target, or -1 for a new one
    plan_frames: Callable[[np.ndarray], Plan]  # makes the plan for the frames at some positions of the source
    load: Loader
    is_labelled_by_file_names: bool

    def verify(self) -> None:
        """Raise if the source is another series than the target's. Warn about files that have changed."""
        files = [file for file in self._list_files() if file.held_frames.size]
        if not files:
            return
        dim = self.store.dim
        has_labels = dim in self.data.ds.indexes
        frames = np.concatenate([self._choose_frames_to_compare(file) for file in files])
        if not has_labels:  # a file that has gone from the list would move all later frames
            frames = np.append(frames, files[-1].held_frames[-1])
        frames = np.unique(frames)
        differing = self._find_differing_frames(frames)

        # A position says nothing about a frame, and a file name says little unless the target knows some file.
        knows_a_file = self.source.files.n_skipped > 0 or any(file.is_known for file in files)
        if not has_labels or (self.is_labelled_by_file_names and not knows_a_file):
            if differing.size:
                position = self.positions[differing[-1]]
                self._raise_other_series(f"its frame {position} along {dim!r} is not that of the source")
            if not knows_a_file and not self._is_conclusive(frames):
                self._report_unconfirmed_series()
        elif differing.size:
            changed = [file for file in files if np.isin(file.held_frames, differing).any()]
            self._warn_of_changes(changed, differing[0])
        elif not self._is_conclusive(frames):
            modified = [file for file in files if self._is_modified(file)]
            if modified:
                self._warn_of_changes(modified, modified[0].held_frames[0])

    def _list_files(self) -> list[_SourceFile]:
        """Return each file of the source, with those of its frames that the target holds already."""
        paths, ids = self.source.given_paths, self.source.files.ids
        if ids and self.data.extents:
            parts = [
                (paths[k].display_name, paths[k : k + 1], ids[k : k + 1], length)
                for k, length in self.data.extents
            ]
        else:
            parts = [(self.source.name, paths, ids, self.data.ds.sizes[self.store.dim])]

        known_ids = set(self.manifest.files)
        files = []
        start = 0
        for name, own_paths, own_ids, length in parts:
            frames = np.arange(start, start + length)
            start += length
            has_id = bool(own_ids) and None not in own_ids
            is_known = has_id and known_ids.issuperset(own_ids)
            is_unknown_zarr = not is_known and len(own_paths) == 1 and own_paths[0].is_zarr()
            zarr_path = own_paths[0] if is_unknown_zarr else None
            files.append(
                _SourceFile(name, length, frames[self.positions[frames] >= 0], has_id, is_known, zarr_path)
            )
        return files

    def _is_modified(self, file: _SourceFile) -> bool:
        """Return True if a file has no new frame, and yet is none of the files in the manifest."""
        has_no_new_frame = len(file.held_frames) == file.n_frames
        return bool(self.manifest.files) and file.has_id and not file.is_known and has_no_new_frame

    def _choose_frames_to_compare(self, file: _SourceFile) -> np.ndarray:
        """Return the frames of a file whose values must be compared with those in the target."""
        frames = file.held_frames
        if file.is_known:
            return frames[:0]
        if file.zarr_path is None:
            if self._is_modified(file):
                return frames
        elif len(frames) < file.n_frames and not self._was_written_anew(file.zarr_path):
            return frames[:0]  # a store grows without a change to its earlier chunks
        frame_bytes = self.data.ds.nbytes // self.data.ds.sizes[self.store.dim]
        n_frames = max(1, MAX_COMPARED_BYTES // max(1, frame_bytes))
        return frames[-n_frames:]

    def _was_written_anew(self, source_store: FsPath) -> bool:
        """Return True if the first chunk of its largest array is newer than the target. This works only on a disk."""
        target = self.store.path
        if not (source_store.is_local and target.is_local):
            return False
        last_append_ns = max(os.stat((target / name).path).st_mtime_ns for name in self.store.metadata_files)
        name, variable = max(self.data.ds.data_vars.items(), key=lambda item: item[1].size)
        array_folder = Path(source_store.path, (self.source.options.group or "").strip("/"), str(name))
        zeros = ["0"] * len(variable.encoding.get("chunks") or variable.dims)
        # The keys of Zarr 3 and of Zarr 2, each with either separator.
        keys = [separator.join(parts) for parts in (["c", *zeros], zeros) for separator in "/."]
        chunks = [array_folder / key for key in keys]
        return any(chunk.is_file() and chunk.stat().st_mtime_ns > last_append_ns for chunk in chunks)

    def _find_differing_frames(self, frames: np.ndarray) -> np.ndarray:
        """Return those of these frames of the source that give other values than the target has."""
        if not frames.size:
            return frames
        dim = self.store.dim
        plan = self.plan_frames(frames)
        assert plan.filter is not None
        stored = self.store.ds.isel({dim: self.positions[frames]})
        agrees = _compare_frames(plan.filter, plan.template, stored, dim, self.load)

        recorded_sample = self.manifest.last_frame.get(dim)
        if recorded_sample is not None:
            for index in np.flatnonzero(self.positions[frames] == self.store.length - 1).tolist():
                agrees[index] &= _samples_agree(
                    sample_frame(plan.filter.cube, dim, index, self.load), recorded_sample
                )
        return frames[~agrees]

    def _is_conclusive(self, compared_frames: np.ndarray) -> bool:
        """Return False if only verdicts were compared. In a good measurement those are all "physical"."""
        options = self.source.options
        if not (options.mask_only and (options.complete or not options.operation_calls)):
            return True
        return (
            self.store.dim in self.manifest.last_frame
            and self.store.length - 1 in self.positions[compared_frames]
        )

    def _raise_other_series(self, cause: str) -> None:
        hint = f"Give the source a coordinate {self.store.dim!r}."
        raise self.store.make_error(f"{cause}, and no labels tell them apart", hint)

    def _report_unconfirmed_series(self) -> None:
        if self.is_labelled_by_file_names and self.manifest.files:
            self._raise_other_series("it was written from other files with the same names")
        warn(
            f"{self.store.path.quoted_name} has only verdicts, and no labels along {self.store.dim!r}. The "
            f"source is taken to start with the same {self.store.length} frames, since their verdicts agree. To be "
            f"sure, give the source a coordinate {self.store.dim!r}."
        )

    def _warn_of_changes(self, files: Sequence[_SourceFile], first_frame: int) -> None:
        dim = self.store.dim
        label = format_label(self.data.ds.indexes[dim].values[first_frame])
        names = format_names((file.name for file in files), max_items=4)
        warn(
            f"{names} changed under labels that {self.store.path.quoted_name} already holds, first at "
            f"{dim}={label}. The target keeps the earlier values. For the new ones, write it anew from all "
            "sources, with overwrite=True, or --overwrite, in place of append."
        )


def _compare_frames(
    step: FilterStep, template: xr.Dataset, stored: xr.Dataset, dim: str, load: Loader
) -> np.ndarray:
    """Return for each frame whether it gives the stored values. The source is read once, block by block."""
    options = step.recipe.options
    results = _choose_results_to_compare(step)
    scales = {
        name: _find_largest_magnitude(stored.variables[name], load) for name in results if name != STATUS
    }
    if not options.mask_only:  # the elements of the matrix have one scale
        scales = dict.fromkeys(scales, max(scales.values()))

    copied = decode_target(template.drop_vars(step.output_names)).data_vars.variables
    copied_numbers = {
        name: each for name, each in copied.items() if dim in each.dims and each.dtype.kind in "biuf"
    }

    agrees = xr.Variable((dim,), np.ones(stored.sizes[dim], bool))
    for name, new in (results | copied_numbers).items():
        old = stored.variables[name].to_base_variable()
        is_close = (new == old) | (new.isnull() & old.isnull())
        if name in scales:
            is_close = is_close | (abs(new - old) <= _RELATIVE_TOLERANCE * scales[name])
        if options.complete and name in step.inputs and not step.recipe.averaging:
            # Releases differ in the rows that they fill in, and so in the matrices that they keep.
            is_close = is_close | step.inputs.variables[name].isnull() | new.isnull() | old.isnull()
        agrees = agrees & is_close.all([other for other in is_close.dims if other != dim])
    return load(agrees).values


def _choose_results_to_compare(step: FilterStep) -> dict[Hashable, xr.Variable]:
    """Prefer the matrices, since an added angle may change widely with the last digit of its input.

    Where possible, leave out the results that depend on a completed row.
    """
    options = step.recipe.options
    results = step.recipe.apply(step.inputs, step.extras)
    if options.mask_only:
        return {STATUS: results[STATUS]} if options.complete else results
    matrices = {name: variable for name, variable in results.items() if name in step.inputs}
    return matrices if options.complete else matrices | {STATUS: results[STATUS]}


def _find_largest_magnitude(variable: xr.Variable, load: Loader) -> float:
    return float(load(abs(variable).fillna(0).max())) if variable.size else 0.0


def sample_frame(cube: Cube, dim: str, index: int, load: Loader) -> list[float]:
    """Return a few values of the matrices in one frame. They tell frames apart if the target lacks the matrices."""
    frame = cube.obj.isel({dim: index})
    pixel_dims = sorted(set(cube.layout.pixel_dims) - {dim}, key=str)
    pixels_per_dim = _SAMPLE_PIXELS ** (1 / max(1, len(pixel_dims)))
    frame = frame.thin({name: max(1, math.ceil(frame.sizes[name] / pixels_per_dim)) for name in pixel_dims})

    layout = cube.layout._replace(pixel_dims=tuple(pixel_dims))
    variables = [
        each.transpose(*pixel_dims, *layout.matrix_dims) for each in Cube(frame, layout=layout).variables
    ]
    values = np.concatenate([load(variable).values.ravel() for variable in variables])
    values = values[np.isfinite(values)]
    chosen = np.linspace(0, len(values) - 1, min(len(values), _SAMPLE_VALUES)).astype(int)
    return values[chosen].tolist()


def _samples_agree(one: Sequence[float], other: Sequence[float]) -> bool:
    largest = max(map(abs, other), default=0)
    return len(one) == len(other) and np.allclose(one, other, rtol=0, atol=_RELATIVE_TOLERANCE * largest)
