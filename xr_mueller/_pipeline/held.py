"""A target that is to grow, as it is now."""

from collections.abc import Hashable
from typing import Any

import xarray as xr
import zarr

from xr_mueller._core.coding import FORMAT_ATTR, decode
from xr_mueller._errors import MuellerError, listing
from xr_mueller._fs.path import Place
from xr_mueller._io.formats import reader
from xr_mueller._io.formats.zarr_store import CheckedStore
from xr_mueller._io.lazy import chunked
from xr_mueller._io.options import Options
from xr_mueller._io.read import opening
from xr_mueller._pipeline.grafting import settled
from xr_mueller._pipeline.guard import ANOTHER
from xr_mueller._pipeline.notes import root_digest
from xr_mueller._pipeline.recipe import FORMAT_VERSION, STATUS

ANEW = "Or write it anew from all sources, with overwrite=True, or --overwrite, in place of append."


def meant(raw: xr.Dataset) -> xr.Dataset:
    """What the variables of a store stand for."""
    return decode(raw.copy(), conventions=True, measured=())


class Held:
    """`raw` is the store undecoded, `ds` decoded, and `documents` are its files of metadata."""

    def __init__(self, place: Place, dim: Hashable) -> None:
        self.place, self.dim = place, dim
        with opening(place):
            settled(place)
            self.digest = root_digest(place)
            store: Any = reader("zarr").describe(place, Options())
            raw = xr.Dataset() if store.loose("") else store.open("")
            self._refuse_foreign(raw, store.subgroups(""))
            self.raw, self.ds = raw, chunked(meant(raw), {}, f" of {place.name!r}")
            self.zarr_format = 3 if (place / "zarr.json").is_file() else 2
            self.documents = self._documents()
        self.length: int = raw.sizes[dim]

    def _refuse_foreign(self, raw: xr.Dataset, groups: list[str]) -> None:
        name, version = self.place.name, raw.attrs.get(FORMAT_ATTR)
        if version is None or STATUS not in raw.variables:
            raise MuellerError(f"{name!r} was not written by filter, so nothing is appended to it. {ANOTHER}")
        if version != FORMAT_VERSION:
            raise MuellerError(f"{name!r} has format version {version}. Append with a newer xr-mueller.")
        if groups:
            raise MuellerError(f"{name!r} has gained the groups {listing(groups)}. Move them away first.")
        if self.dim not in (dims := raw[STATUS].dims):
            raise MuellerError(
                f"Cannot append along {self.dim!r}: the pixels of {name!r} lie along "
                f"{listing(dims) or 'no dimension'}. Check the name. {ANEW}"
            )

    def _documents(self) -> dict[str, bytes]:
        found = {}
        for node in ("", *(f"{name}/" for name in self.raw.variables)):
            names = ["zarr.json"] if self.zarr_format == 3 else [".zarray" if node else ".zgroup", ".zattrs"]
            for name in names:
                if (data := (self.place / (node + name)).read_if_there()) is not None:
                    found[node + name] = data
        return found

    def consolidated_length(self) -> int:
        with opening(self.place):
            status: Any = zarr.open_group(CheckedStore(self.place), mode="r")[STATUS]
        return int(status.shape[self.raw[STATUS].get_axis_num(self.dim)])

    def chunks(self, name: Hashable) -> dict[Hashable, int]:
        variable = self.raw.variables[name]
        return dict(zip(variable.dims, variable.encoding["chunks"], strict=True))

    def refusal(self, cause: str, cure: str = ANOTHER) -> MuellerError:
        return MuellerError(f"Cannot append to {self.place.name!r}: {cause}. {cure} {ANEW}")
