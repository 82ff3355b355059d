"""Check that the frames which a target seems to hold already are really those of the source.

A file that the target has noted with its present size and time needs no check. Of other files, the frames are
computed again and compared. To keep an append quick, that is only the last frames of a file that has grown.
"""

import math
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from xr_mueller._core.cube import Cube
from xr_mueller._core.formatting import format_label
from xr_mueller._errors import format_names, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io.lazy import load_variable
from xr_mueller._pipeline.append.select import Held, meant
from xr_mueller._pipeline.manifest import Note
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.recipe import STATUS, Recipe
from xr_mueller._pipeline.source import Source, SourceFile

COMPARED_BYTES = 2**24  # of a file that has grown, or that the target has no note of; but at least one frame
_SAMPLE_PIXELS, _SAMPLE_VALUES = 4096, 64
_RTOL = 1e-4  # of the largest value, since processors round differently


@dataclass(frozen=True)
class HeldFrames:
    """The frames of the source `ds` that are not new.

    `positions` has, for each frame of the source, its position in the target, or -1 if it is new. `plan_frames`
    makes the plan for the frames at some positions of the source.
    """

    source: Source
    ds: xr.Dataset
    held: Held
    note: Note
    positions: np.ndarray
    plan_frames: Callable[[np.ndarray], Plan]
    labelled_by_files: bool

    def check(self) -> None:
        """Refuse a source that is another series than the target's. Warn of files that have changed."""
        files = self.source.files_along(self.ds, self.note.files)
        files = [file for file in files if self._held_in(file).size]
        if not files:
            return
        frames = np.concatenate([self._frames_to_compare(file) for file in files])
        if self._unlabelled:  # a file that has gone from the list moves all later frames
            frames = np.append(frames, self._held_in(files[-1])[-1])
        frames = np.unique(frames)
        differing = self._find_differing(frames)

        # Equal verdicts do not show equal frames: in a good measurement, all are "physical".
        options = self.source.options
        only_verdicts = options.mask_only and (options.complete or not options.add)
        has_sample = self.held.dim in self.note.last_frame and self.held.length - 1 in self.positions[frames]
        is_conclusive = has_sample or not only_verdicts
        # A position says nothing about a frame, and a file name says little unless the target knows some file.
        knows_a_file = self.source.skipped or any(file.is_known for file in files)
        if self._unlabelled or (self.labelled_by_files and not knows_a_file):
            if differing.size:
                position = self.positions[differing[-1]]
                self._refuse(f"its frame {position} along {self.held.dim!r} is not that of the source")
            if not is_conclusive and not knows_a_file:
                self._report_unconfirmed_series()
        elif differing.size:
            changed = [file for file in files if np.isin(file.frames, differing).any()]
            self._warn_of_changes(changed, differing[0])
        elif not is_conclusive:
            modified = [file for file in files if self._is_modified(file)]
            if modified:
                self._warn_of_changes(modified, self._held_in(modified[0])[0])

    @property
    def _unlabelled(self) -> bool:
        return self.held.dim not in self.ds.indexes

    def _held_in(self, file: SourceFile) -> np.ndarray:
        return file.frames[self.positions[file.frames] >= 0]

    def _is_modified(self, file: SourceFile) -> bool:
        """Whether it has nothing new, and yet is none of the files that the target has noted."""
        is_all_held = len(self._held_in(file)) == len(file.frames)
        return bool(self.note.files) and file.has_mark and not file.is_known and is_all_held

    def _frames_to_compare(self, file: SourceFile) -> np.ndarray:
        frames = self._held_in(file)
        if file.is_known:
            return frames[:0]
        if file.store is None:
            if self._is_modified(file):
                return frames
        elif len(frames) < len(file.frames) and not self._was_written_anew(file.store):
            return frames[:0]  # a store grows without a change to what it had
        frame_bytes = self.ds.nbytes // self.ds.sizes[self.held.dim]
        return frames[-max(1, COMPARED_BYTES // max(1, frame_bytes)) :]

    def _was_written_anew(self, store: FsPath) -> bool:
        """Whether the first chunk of its largest array is newer than the target. That is asked only on a disk."""
        if not (store.is_local and self.held.place.is_local):
            return False
        group = Path(store.path, (self.source.options.group or "").strip("/"))
        last_append = max(os.stat((self.held.place / name).path).st_mtime_ns for name in self.held.documents)
        name, variable = max(self.ds.data_vars.items(), key=lambda item: item[1].size)
        zeros = ["0"] * variable.ndim
        # The keys of Zarr 3 and of Zarr 2, each with either separator.
        keys = [separator.join(parts) for parts in (["c", *zeros], zeros) for separator in "/."]
        chunks = [group / str(name) / key for key in keys]
        return any(chunk.is_file() and chunk.stat().st_mtime_ns > last_append for chunk in chunks)

    def _find_differing(self, frames: np.ndarray) -> np.ndarray:
        """Those of these frames of the source that give other values than the target has."""
        if not frames.size:
            return frames
        plan, dim = self.plan_frames(frames), self.held.dim
        agrees = _compare_frames(plan, self.held.ds.isel({dim: self.positions[frames]}), dim)
        noted_sample = self.note.last_frame.get(str(dim))
        if noted_sample is not None:
            for index in np.flatnonzero(self.positions[frames] == self.held.length - 1).tolist():
                agrees[index] &= _samples_agree(sample_frame(plan, dim, index), noted_sample)
        return frames[~agrees]

    def _refuse(self, cause: str) -> None:
        remedy = f"Give the source a coordinate {self.held.dim!r}."
        raise self.held.refusal(f"{cause}, and no labels tell them apart", remedy)

    def _report_unconfirmed_series(self) -> None:
        if self.labelled_by_files and self.note.files:
            self._refuse("it was written from other files with the same names")
        warn(
            f"{self.held.place.name!r} has only verdicts, and no labels along {self.held.dim!r}. The source is "
            f"taken to start with the same {self.held.length} frames, since their verdicts agree. "
            f"To be sure, give the source a coordinate {self.held.dim!r}."
        )

    def _warn_of_changes(self, files: list[SourceFile], first_frame: int) -> None:
        dim = self.held.dim
        label = format_label(self.ds.indexes[dim].values[first_frame])
        warn(
            f"{format_names((file.name for file in files), most=4)} changed under labels that {self.held.place.name!r} "
            f"already holds, first at {dim}={label}. The target keeps the earlier values. For the new ones, "
            "write it anew from all sources, with overwrite=True, or --overwrite, in place of append."
        )


def _compare_frames(plan: Plan, stored: xr.Dataset, dim: Hashable) -> np.ndarray:
    """For each frame of a plan, whether it gives the stored values. The source is read once, block by block."""
    assert plan.recipe is not None
    results = _results_to_compare(plan.recipe, plan.inputs)
    floats = [name for name in results if name != STATUS]
    largest = {name: _largest_magnitude(stored.variables[name], plan.scheduler) for name in floats}
    if not plan.recipe.mask_only:  # the elements of the matrix have one scale
        largest = dict.fromkeys(floats, max(largest.values()))

    agrees = xr.Variable((dim,), np.ones(stored.sizes[dim], bool))
    for name, new in (results | _carried_numbers(plan, dim)).items():
        old = stored.variables[name].to_base_variable()
        is_close = (new == old) | (new.isnull() & old.isnull())
        if name in floats:
            is_close = is_close | (abs(new - old) <= _RTOL * largest[name])
        if plan.recipe.complete and name in plan.inputs:
            # Releases differ in the rows that they fill in, and so in the matrices that they keep.
            is_close = is_close | plan.inputs.variables[name].isnull() | new.isnull() | old.isnull()
        agrees = agrees & is_close.all([each for each in is_close.dims if each != dim])
    return load_variable(agrees, plan.scheduler).values


def _results_to_compare(recipe: Recipe, inputs: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The matrices if the target has them, since an added angle may differ widely after a change in a last digit.

    What a completed row decides is left out where that is possible.
    """
    results = recipe.apply(inputs)
    if recipe.mask_only:
        return {STATUS: results[STATUS]} if recipe.complete else results
    matrices = {name: variable for name, variable in results.items() if name in inputs}
    return matrices if recipe.complete else matrices | {STATUS: results[STATUS]}


def _carried_numbers(plan: Plan, dim: Hashable) -> dict[Hashable, xr.Variable]:
    """The other variables of the source that hold numbers along the dimension."""
    carried = meant(plan.template.drop_vars(plan.derived)).data_vars.variables
    return {name: each for name, each in carried.items() if dim in each.dims and each.dtype.kind in "biuf"}


def _largest_magnitude(variable: xr.Variable, scheduler: object) -> float:
    return float(load_variable(abs(variable).fillna(0).max(), scheduler)) if variable.size else 0.0


def sample_frame(plan: Plan, dim: Hashable, index: int) -> list[float]:
    """A few values of the source's matrices in one frame. They tell frames apart where a target lacks the matrices."""
    frame = plan.cube.obj.isel({dim: index})
    pixel_dims = sorted(set(plan.cube.layout.pixel_dims) - {dim}, key=str)
    per_dim = _SAMPLE_PIXELS ** (1 / max(1, len(pixel_dims)))
    frame = frame.thin({name: max(1, math.ceil(frame.sizes[name] / per_dim)) for name in pixel_dims})
    layout = plan.cube.layout._replace(pixel_dims=tuple(pixel_dims))
    variables = Cube(frame, layout=layout).variables
    ordered = [variable.transpose(*pixel_dims, *layout.matrix_dims) for variable in variables]
    values = np.concatenate([load_variable(variable, plan.scheduler).values.ravel() for variable in ordered])
    values = values[np.isfinite(values)]
    chosen = np.linspace(0, len(values) - 1, min(len(values), _SAMPLE_VALUES)).astype(int)
    return values[chosen].tolist()


def _samples_agree(one: list[float], other: list[float]) -> bool:
    largest = max(map(abs, other), default=0)
    return len(one) == len(other) and np.allclose(one, other, rtol=0, atol=_RTOL * largest)
