"""The metadata of a Zarr store under construction. Its `files` are a dict in memory, by their paths."""

import json
import math
from typing import Any

import zarr
from zarr.abc.buffer import Buffer
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from xr_mueller._compat.xarray import NewArray
from xr_mueller._fs.path import ZARR_METADATA_FILES
from xr_mueller._pipeline.encoding import to_json_value

Documents = dict[str, Any]
"""The parsed metadata files of a store, by their paths."""

_PLAIN_ENCODING_KEYS = {"chunks", "compressors", "dimension_names", "overwrite"}
_MAX_UNCHUNKED_BYTES = 2**16  # Zarr, too, gives such an array one chunk


def create_plain_array(files: dict[str, Buffer], new: NewArray) -> zarr.Array | None:
    """Create a Zarr 3 array of real numbers without shards. For any other array, return None.

    Zarr's own way gives the same metadata, but takes a fifth of a small run.
    """
    encoding = {key: value for key, value in new.encoding.items() if value is not None}
    chunks = encoding.get("chunks")
    if chunks in (None, "auto") and 0 < math.prod(new.shape) * new.dtype.itemsize <= _MAX_UNCHUNKED_BYTES:
        chunks = new.shape
    is_plain = new.dtype.kind in "iuf" and new.dtype.isnative and encoding.keys() <= _PLAIN_ENCODING_KEYS
    if not is_plain or not isinstance(chunks, tuple):
        return None

    serializer = {"name": "bytes", "configuration": {"endian": "little"}}
    document: dict[str, Any] = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": new.shape,
        "data_type": new.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": to_json_value(new.dtype.type(new.fill_value or 0)),
        "codecs": [serializer, *encoding.get("compressors", ())],
        "attributes": dict(new.attrs),
        "dimension_names": encoding.get("dimension_names") or None,
    }
    array = zarr.Array.from_dict(StorePath(MemoryStore(files), new.name), document)
    for name, buffer in array.metadata.to_buffer_dict(default_buffer_prototype()).items():
        files[f"{new.name}/{name}"] = buffer
    return array


def make_metadata_strict(files: dict[str, Buffer]) -> Documents:
    """Rewrite the metadata files that are not strict JSON. The others keep their bytes. Return all of them, parsed."""
    documents = {}
    for name, buffer in files.items():
        if name.rpartition("/")[2] in ZARR_METADATA_FILES:
            document = json.loads(buffer.to_bytes())
            documents[name] = to_strict_metadata(document)
            if documents[name] != document:
                files[name] = to_buffer(dump_metadata(documents[name]))
    return documents


def consolidate_metadata(files: dict[str, Buffer], documents: Documents, zarr_format: int) -> None:
    """Add the consolidated metadata to the `files` of a store that has no subgroups.

    `zarr.consolidate_metadata` gives the same content, but builds an object for each array first.
    """
    if zarr_format == 2:
        name = ".zmetadata"
        others = {path: documents[path] for path in sorted(documents) if path != name}
        root = {"metadata": others, "zarr_consolidated_format": 1}
    else:
        name = "zarr.json"
        arrays = {path.rpartition("/")[0]: documents[path] for path in sorted(documents) if path != name}
        consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
        root = documents[name] | {"consolidated_metadata": consolidated}
    files[name] = to_buffer(dump_metadata(root))


def to_strict_metadata(document: object, key: str = "") -> Any:
    """Convert parsed Zarr metadata to strict JSON. Earlier releases and xarray write NaN as a bare word.

    An infinite `missing_value` stays as it is, since only this number marks the stored values as missing.

    >>> to_strict_metadata({"attributes": {"offset": math.nan, "missing_value": [math.nan, -1.0]}})
    {'attributes': {'offset': 'NaN', 'missing_value': [-1.0]}}
    """
    if isinstance(document, dict):
        return {
            name: to_strict_metadata(value, name)
            for name, value in document.items()
            if not (name == "missing_value" and _is_nan(value))
        }
    if key != "missing_value":
        return to_json_value(document)
    return [mark for mark in document if not _is_nan(mark)] if isinstance(document, list) else document


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and math.isnan(value)


def dump_metadata(document: object) -> bytes:
    return json.dumps(document, indent=2).encode()


def to_buffer(data: bytes) -> Buffer:
    return default_buffer_prototype().buffer.from_bytes(data)
