"""All that a user asks for, but the source and the target."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xr_mueller._errors import MuellerError, check_flag
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline.fingerprint import read_current_note
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.run import Run
from xr_mueller._pipeline.source import AnySource, Source
from xr_mueller._pipeline.target import Target, place_of


@dataclass(frozen=True)
class Job:
    """The options, with the right to replace a target and the credentials. Unless `filtering`, it only converts."""

    options: FilterOptions
    filtering: bool
    overwrite: bool = False
    storage_options: Mapping[str, Any] | None = None
    target_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if check_flag("overwrite", self.overwrite) and self.options.append:
            raise MuellerError(
                "Appending keeps what the target holds. Give append= or overwrite=, --append or --overwrite, not both."
            )

    def run(self, given: AnySource, path: Any, *, remember: bool = False) -> Run:
        """A run that has checked the source against the target, and has yet to start."""
        dim = self.options.append

        def target_place(source: Source) -> FsPath:
            return place_of(
                path, source.options_for(path) if self.target_options is None else self.target_options
            )

        def marks_to_skip(source: Source) -> list[str]:
            note = read_current_note(target_place(source))
            # Without labels, a file's place in the list is all that tells its frames.
            return note.files if dim in note.labelled else []

        # An array that runs along the dimension needs the whole series beside it.
        may_skip = dim is not None and not any(dim in array.dims for array in self.options.array_options)
        source = Source(
            given,
            self.options,
            self.storage_options,
            keep_layout=self.filtering,
            marks_to_skip=marks_to_skip if may_skip else None,
        )
        target = Target(target_place(source), source, self.options, overwrite=bool(self.overwrite))
        return Run(source, target, filtering=self.filtering, remember=remember and not dim)
