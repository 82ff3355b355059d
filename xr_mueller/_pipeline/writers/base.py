"""What the writers of Zarr and NetCDF have in common."""

from collections.abc import Hashable, Iterable
from types import SimpleNamespace
from typing import Any, Protocol

import xarray as xr

from xr_mueller._pipeline.encoding import AS_STORED
from xr_mueller._pipeline.tasks import Writer


class Sink(Protocol):
    """A store under construction. xarray lays it out; the blocks fill in its lazy variables."""

    encoded: dict[Any, Any]  # the lazy variables as they are stored: packed, or with times as numbers

    def writer(self, name: Hashable) -> Writer: ...

    def survey(self) -> None:
        """Look at what has been written, for `holds`."""

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool: ...

    def finish(self, machine: Any) -> None:
        """Make the store one that opens, and wait until it is on the disk."""

    def close(self) -> None: ...


class Verbatim:
    """Mixed into a store of xarray's: numbers and characters that are `AS_STORED` pass by its encoders."""

    kinds = "iuf"  # of the numbers that the format holds as they are

    def encode(self, variables: Any, attributes: Any) -> Any:
        verbatim = {
            name: variable
            for name, variable in variables.items()
            if variable.encoding.pop(AS_STORED, False)
            and (variable.dtype.kind in self.kinds or variable.dtype == "S1")
        }
        others = {name: variable for name, variable in variables.items() if name not in verbatim}
        encoded, attributes = super().encode(others, attributes)  # type: ignore[misc]
        return {name: verbatim[name] if name in verbatim else encoded[name] for name in variables}, attributes


def lay_out(template: xr.Dataset, store: Any, unlimited: Iterable[Hashable] = ()) -> list[tuple[Any, Any]]:
    """Let xarray write all but the values. Returns those, encoded, each with its place in the store."""
    pairs: list[tuple[Any, Any]] = []
    deferred = SimpleNamespace(add=lambda source, target, region=None: pairs.append((source, target)))
    template.dump_to_store(store, writer=deferred, unlimited_dims=list(unlimited) or None)
    return pairs
