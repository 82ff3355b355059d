"""The new part of a Zarr target under construction: its chunks, and the metadata of the whole."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from xr_mueller._core.coding import FORMAT_ATTR, MEANING, OPTIONS_ATTR, REFERENCES
from xr_mueller._fs.path import FsPath
from xr_mueller._io import schema
from xr_mueller._io.lazy import VariableReader
from xr_mueller._pipeline.append.schema import Growth
from xr_mueller._pipeline.encoding import strict_metadata
from xr_mueller._pipeline.plan import Plan, room_to_grow
from xr_mueller._pipeline.recipe import STATUS
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.writers.zarr import ZarrSink, laid_out
from xr_mueller._pipeline.writers.zarr_chunks import ChunkWriter

_KEPT = (
    *MEANING,
    *REFERENCES,
    FORMAT_ATTR,
    "dtype",
    "_Encoding",
)  # attributes that go with the stored numbers


class GrowingSink(ZarrSink):
    def __init__(self, growth: Growth, target: Target, folder: FsPath, *, cluster: bool) -> None:
        self.growth, self.held = growth, growth.held
        super().__init__(growth.plan, target, folder, cluster=cluster)

    def _lay_out(self, plan: Plan, target: Target) -> None:
        growth, held, dim = self.growth, self.held, self.held.dim
        documents = {name: strict_metadata(json.loads(data)) for name, data in held.documents.items()}
        self._describe(documents)
        for name, variable in growth.grown.items():
            array = documents[f"{name}/{'zarr.json' if held.zarr_format == 3 else '.zarray'}"]
            array["shape"][variable.get_axis_num(dim)] += growth.added
        for name, document in documents.items():
            if name.partition("/")[0] not in growth.replaced:
                unchanged = json.dumps(document) == json.dumps(json.loads(held.documents.get(name, "{}")))
                self._hold_back(name, held.documents.get(name, b"{}") if unchanged else _as_bytes(document))
        for name, variable in growth.replaced.items():
            self._replace(str(name), variable, target, documents.get(f"{name}/zarr.json", {}))
        memory = MemoryStore(self.held_back)
        for name, variable in growth.grown.items():
            found: Any = zarr.open_array(memory, path=str(name), mode="r+")
            array = zarr.Array(
                zarr.AsyncArray(found.metadata, found.store_path, {"write_empty_chunks": True})
            )
            earlier = VariableReader(
                held.raw.variables[name].to_base_variable(), f"{name!r} of {held.place.name!r}"
            )
            if variable.chunks is not None:
                self.encoded[name] = variable.data
                self.writers[name] = ChunkWriter(array, self.place, self.sync, earlier)
            else:
                start = held.length - held.length % held.chunks(name)[dim]
                before = (slice(None),) * variable.get_axis_num(dim)
                if start < held.length:
                    array[(*before, slice(start, held.length))] = earlier[
                        (*before, slice(start, held.length))
                    ]
                array[(*before, slice(held.length, None))] = variable.values

    def _hold_back(self, name: str, data: bytes) -> None:
        self.held_back[name] = default_buffer_prototype().buffer.from_bytes(data)

    def _replace(self, name: str, variable: xr.Variable, target: Target, old: dict[str, Any]) -> None:
        """In version 3 the new chunks get other names than the old, so that both can lie side by side."""
        files: dict[str, Any] = {}
        laid_out(xr.Dataset({name: variable}), {name: room_to_grow(variable, self.held.dim)}, target, files)
        dotted = old.get("chunk_key_encoding", {}).get("configuration", {}).get("separator") == "/"
        for path, buffer in files.items():
            folder, _, key = path.partition("/")
            data = buffer.to_bytes()
            if dotted and key == "zarr.json":
                keys = {"name": "default", "configuration": {"separator": "."}}
                data = _as_bytes(json.loads(data) | {"chunk_key_encoding": keys})
            if folder == name:
                self._hold_back(f"{name}/{key.replace('/', '.') if dotted else key}", data)

    def _describe(self, documents: dict[str, Any]) -> None:
        """Bring the attributes up to date."""
        growth, new = self.growth, self.growth.described

        def attrs_of(node: str) -> dict[str, Any]:
            if self.held.zarr_format == 2:
                return documents.setdefault(f"{node}.zattrs", {})  # type: ignore[no-any-return]
            return documents[f"{node}zarr.json"].setdefault("attributes", {})  # type: ignore[no-any-return]

        for name in new.variables.keys() & self.held.raw.variables.keys() - {STATUS}:
            _update(attrs_of(f"{name}/"), new.variables[name].attrs, whole=growth.whole)
        root, start = attrs_of(""), self.held.length
        entry = f"{new.attrs['history'].splitlines()[-1]} append={growth.dim}[{start}:{start + growth.added}]"
        news = {"history": "\n".join([*str(root.get("history", "")).splitlines(), entry])}
        news |= schema.of_any([root, new.attrs])
        if OPTIONS_ATTR in new.attrs:
            news[OPTIONS_ATTR] = new.attrs[OPTIONS_ATTR]
        if growth.lifted:
            news["coordinates"] = " ".join([*root.get("coordinates", "").split(), *growth.lifted])
        _update(root, new.attrs, whole=growth.whole)
        root |= news


def _update(attrs: dict[Any, Any], new: Mapping[Hashable, Any], *, whole: bool) -> None:
    """What holds for one part is not claimed for all. A source that is the `whole` speaks for all."""
    for key, value in new.items():
        if key in _KEPT or (key in attrs and schema.same(attrs[key], value)):
            continue
        if whole:
            attrs[key] = value
        else:
            attrs.pop(key, None)


def _as_bytes(document: Any) -> bytes:
    return json.dumps(document, indent=2).encode()
