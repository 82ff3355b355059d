"""The places that a single file holds or describes."""

import json
from contextlib import ExitStack
from typing import Any

from xr_mueller._errors import MuellerError
from xr_mueller._places.faults import patiently
from xr_mueller._places.patient import PatientFile
from xr_mueller._places.place import Place


def unzipped(archive: Place) -> Place:
    """The root of a zip archive."""
    import fsspec

    return Place(fsspec.filesystem("zip", fo=_Archive(archive)), "", archive.name)


def referenced(file: Place) -> Place:
    """The root of what a file of references describes."""
    import fsspec

    references = json.loads(file.read())
    if references.get("gen"):  # fsspec would run them as Jinja templates
        raise MuellerError(
            f"{file.name!r} generates its references from templates, which could run any code. If you trust it, "
            f"open 'reference://' with storage_options={{'fo': {file.name!r}}}."
        )
    return Place(fsspec.filesystem("reference", fo=references, skip_instance_cache=True), "", file.name)


class _Archive:
    """A file as fsspec's archives want it: it opens when it is entered, and travels to any worker."""

    def __init__(self, place: Place) -> None:
        self.place, self.files = place, ExitStack()

    def __reduce__(self) -> Any:
        return _Archive, (self.place,)

    def __enter__(self) -> Any:
        place = self.place
        if place.local or not place.by_parts():
            return self.files.enter_context(place.open())
        # Not by `Place.open`, which would keep its turn at the file system for good.
        return PatientFile(self.files.enter_context(patiently(lambda: place.fs.open(place.path, "rb"))))

    def __exit__(self, *_: object) -> None:
        self.files.close()
