"""Build the new part of a Zarr target in the staging folder: the new chunks, and the metadata of the whole store."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import MemoryStore

from xr_mueller._compat.zarr import open_array_writing_empty_chunks
from xr_mueller._core.coding import FORMAT_ATTR, OPTIONS_ATTR, REFERENCE_ATTRS, VALUE_ATTRS
from xr_mueller._fs.path import FsPath
from xr_mueller._io.lazy import VariableReader
from xr_mueller._io.schema import merge_attrs, merge_element_lists
from xr_mueller._pipeline.append.schema import MergedSchema
from xr_mueller._pipeline.append.select import ExistingStore
from xr_mueller._pipeline.chunks import StoredShapes, choose_growing_chunks
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.recipe import STATUS
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.writers.zarr import ZarrWriter, write_template
from xr_mueller._pipeline.writers.zarr_chunks import ChunkWriter
from xr_mueller._pipeline.writers.zarr_metadata import Documents, dump_metadata, to_buffer, to_strict_metadata

# These attributes say how the stored numbers are read, so the target keeps its own.
_PROTECTED_ATTRS = (*VALUE_ATTRS, *REFERENCE_ATTRS, FORMAT_ATTR, "dtype", "_Encoding")


class AppendWriter(ZarrWriter):
    """The `Writer` of an append. Its result has the root metadata of the longer store, and the files that change."""

    def __init__(
        self,
        schema: MergedSchema,
        existing: ExistingStore,
        plan: Plan,
        target: Target,
        folder: FsPath,
        *,
        on_cluster: bool,
    ) -> None:
        self.schema = schema
        self.existing = existing
        self.n_new = schema.part.sizes[existing.dim]
        super().__init__(plan, target, folder, on_cluster=on_cluster)
        # The files of an array that does not change were needed only for the consolidated metadata.
        for path, content in existing.metadata_files.items():
            array_name = path.rpartition("/")[0]
            is_kept = array_name and array_name not in schema.replaced and path in self.memory_files
            if is_kept and self.memory_files[path].to_bytes() == content:
                del self.memory_files[path]

    def _create_arrays(self, plan: Plan) -> None:
        """Prepare the target's new metadata in memory, and extend or replace each array that changes."""
        old_files = self.existing.metadata_files
        documents = {path: to_strict_metadata(json.loads(content)) for path, content in old_files.items()}
        self._update_variable_attrs(documents)
        self._update_root_attrs(documents)
        array_file = "zarr.json" if self.existing.zarr_format == 3 else ".zarray"
        for name, variable in self.schema.extended.items():
            documents[f"{name}/{array_file}"]["shape"][variable.get_axis_num(self.existing.dim)] += self.n_new

        for path, document in documents.items():
            if path.partition("/")[0] not in self.schema.replaced:
                old_content = old_files.get(path, b"{}")
                is_unchanged = json.dumps(document) == json.dumps(json.loads(old_content))
                self.memory_files[path] = to_buffer(old_content if is_unchanged else dump_metadata(document))
        for name, variable in self.schema.replaced.items():
            self._replace_array(str(name), variable, documents.get(f"{name}/zarr.json", {}))
        for name, variable in self.schema.extended.items():
            self._extend_array(name, variable)

    def _extend_array(self, name: Hashable, variable: xr.Variable) -> None:
        """Prepare a writer for lazy values, and write other values now."""
        array = open_array_writing_empty_chunks(MemoryStore(self.memory_files), str(name))
        label = f"{name!r} of {self.existing.path.quoted_name}"
        old_values = VariableReader(self.existing.raw.variables[name].to_base_variable(), label)
        if variable.chunks is not None:
            self.encoded[name] = variable.data
            self.chunk_writers[name] = ChunkWriter(array, self.store, self.sync, old_values)
        else:
            self._write_small_array(array, variable, old_values)

    def _write_small_array(
        self, array: zarr.Array, variable: xr.Variable, old_values: VariableReader
    ) -> None:
        """Write the new values of a variable that is in memory behind its old values."""
        length = self.existing.length
        axis = variable.dims.index(self.existing.dim)
        leading = (slice(None),) * axis
        last_chunk_start = length - length % (array.shards or array.chunks)[axis]
        if last_chunk_start < length:
            # The last chunk or shard is partly filled, and is written anew with its old values.
            old_part = (*leading, slice(last_chunk_start, length))
            array[old_part] = old_values[old_part]
        array[(*leading, slice(length, None))] = variable.values

    def _replace_array(self, name: str, variable: xr.Variable, old_metadata: Mapping[str, Any]) -> None:
        """Write a whole array. In Zarr 3 its chunks get the other key separator, so that old and new can coexist."""
        files: dict[str, Buffer] = {}
        shapes: dict[Hashable, StoredShapes] = {name: choose_growing_chunks(variable, self.existing.dim)}
        write_template(xr.Dataset({name: variable}), shapes, {}, self.target, files)
        use_dots = old_metadata.get("chunk_key_encoding", {}).get("configuration", {}).get("separator") == "/"

        for path, buffer in files.items():
            folder, _, key = path.partition("/")
            if folder != name:
                continue
            if use_dots and key == "zarr.json":
                key_encoding = {"name": "default", "configuration": {"separator": "."}}
                buffer = to_buffer(
                    dump_metadata(json.loads(buffer.to_bytes()) | {"chunk_key_encoding": key_encoding})
                )
            if use_dots:
                key = key.replace("/", ".")
            self.memory_files[f"{name}/{key}"] = buffer

    def _update_variable_attrs(self, documents: Documents) -> None:
        for name, variable in self.schema.part.variables.items():
            if name in self.existing.raw.variables and name != STATUS:
                self._merge_into(self._get_attrs(documents, f"{name}/"), variable.attrs)

    def _update_root_attrs(self, documents: Documents) -> None:
        """Add this run to the root's `history`, and merge the source's attributes into the root's."""
        root = self._get_attrs(documents, "")
        new = self.schema.part.attrs
        start = self.existing.length
        entry = f"{new['history'].splitlines()[-1]} append={self.existing.dim}[{start}:{start + self.n_new}]"
        updates: dict[Hashable, object] = {
            "history": "\n".join([*str(root.get("history", "")).splitlines(), entry])
        }
        updates.update(merge_element_lists([root, new]))
        if OPTIONS_ATTR in new:
            updates[OPTIONS_ATTR] = new[OPTIONS_ATTR]
        if self.schema.new_coords:
            updates["coordinates"] = " ".join(
                [*root.get("coordinates", "").split(), *map(str, self.schema.new_coords)]
            )
        self._merge_into(root, new)
        root.update(updates)

    def _merge_into(self, attrs: dict[Hashable, Any], new: Mapping[Hashable, Any]) -> None:
        """Remove the attributes that the new frames contradict. A source with the whole series sets them instead."""
        updated = attrs | {key: value for key, value in new.items() if key not in _PROTECTED_ATTRS}
        merged = updated if self.schema.is_whole_series else merge_attrs([attrs, updated])
        attrs.clear()
        attrs.update(merged)

    def _get_attrs(self, documents: Documents, node_prefix: str) -> dict[Hashable, Any]:
        if self.existing.zarr_format == 2:
            return documents.setdefault(f"{node_prefix}.zattrs", {})
        return documents[f"{node_prefix}zarr.json"].setdefault("attributes", {})
