"""The xarray backend behind ``xr.open_dataset(path, engine="mueller")``.

xarray imports every backend when it lists its engines. So this module imports the readers only on first use.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendEntrypoint

from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.options import READ_OPTION_NAMES, ReadOptions, check_keywords

if TYPE_CHECKING:
    import dask.array

    from xr_mueller._fs.glob import PathSource

# xarray passes on only the decoding options that a backend lists. It would drop decode_cf=False in silence.
_DECODING_OPTIONS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "decode_coords",
)


class MuellerBackend(BackendEntrypoint):
    """Opens what `open_mueller` opens, with its options. xarray uses it only if it is chosen by name."""

    description = "Open Mueller matrices as polarimeters, ellipsometers and lab scripts save them"
    open_dataset_parameters = (
        "filename_or_obj",
        "drop_variables",
        "storage_options",
        *READ_OPTION_NAMES,
        *_DECODING_OPTIONS,
    )

    def guess_can_open(self, filename_or_obj: object) -> bool:
        return False

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: PathSource,
        *,
        drop_variables: str | Iterable[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Return the Dataset of `open_mueller` with lazily indexed arrays, to which xarray applies `chunks`."""
        from xr_mueller._compat.xarray import as_lazy_array
        from xr_mueller._io.api import ReadPlan, open_any_source

        disabled = [name for name in _DECODING_OPTIONS if options.pop(name, True) is not True]
        if disabled:
            raise MuellerError(
                f"The engine 'mueller' always decodes, and takes no {format_names(disabled, 'or')}, "
                "nor decode_cf=False. Leave that out, or open a Zarr or NetCDF store with xarray's own engine."
            )
        check_keywords(options)
        opened = open_any_source(
            filename_or_obj, ReadOptions(**options), ReadPlan(prefer_dask=False), storage_options
        )

        ds = opened.drop_vars(drop_variables or (), errors="ignore").copy()
        for variable in ds.variables.values():
            if variable.chunks is not None:  # the caller of a backend decides whether dask is used
                variable.encoding["preferred_chunks"] = dict(variable.chunksizes)
                variable.data = as_lazy_array(_ComputedOnRead(variable.data))
        ds.set_close(opened.close)
        return ds


class _ComputedOnRead:
    """Hides a dask array behind plain indexing."""

    def __init__(self, array: dask.array.Array) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return self.array[key].compute(scheduler="synchronous")
