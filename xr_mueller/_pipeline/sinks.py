"""What the writers of Zarr and NetCDF have in common."""

from collections.abc import Hashable
from typing import Any, Protocol

import xarray as xr

from xr_mueller._pipeline.blocks import Writer


class Sink(Protocol):
    """A store under construction. xarray lays it out; the blocks fill in its lazy variables."""

    encoded: dict[Any, Any]  # the lazy variables as they are stored: packed, or with times as numbers

    def writer(self, name: Hashable) -> Writer: ...

    def survey(self) -> None:
        """Look at what has been written, for `holds`."""

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool: ...

    def finish(self, machine: Any) -> None:
        """Make the store one that opens."""

    def close(self) -> None: ...


def lay_out(template: xr.Dataset, store: Any) -> list[tuple[Any, Any]]:
    """Let xarray write all but the lazy variables. Returns those, each with its place in the store."""
    deferred = _Deferred()
    template.dump_to_store(store, writer=deferred)
    return deferred.pairs


class _Deferred:
    def __init__(self) -> None:
        self.pairs: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        if hasattr(source, "dask"):
            self.pairs.append((source, target))
        else:
            target[region or ...] = source
