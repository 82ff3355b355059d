"""``xr.open_dataset(path, engine="mueller")``."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendEntrypoint

from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.options import READ_OPTION_NAMES, ReadOptions, check_keywords

# xarray passes on only those that a backend lists, and would drop decode_cf=False without a word.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords")


class _Computed:
    """A dask array for xarray's lazy indexing: whether to use dask is for the caller of a backend to say."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.array[key].compute(scheduler="synchronous")


class MuellerBackend(BackendEntrypoint):
    """Opens what `open_mueller` opens, with its options. It claims no file unless it is asked by name."""

    description = "Open Mueller matrices as polarimeters, ellipsometers and lab scripts save them"
    open_dataset_parameters = (
        "filename_or_obj",
        "drop_variables",
        "storage_options",
        *READ_OPTION_NAMES,
        *_DECODERS,
    )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return False

    def open_dataset(  # type: ignore[override]
        self, filename_or_obj: Any, *, drop_variables: Any = None, storage_options: Any = None, **options: Any
    ) -> xr.Dataset:
        # Late, since xarray imports every backend.
        from xr_mueller._compat.xarray import as_lazy_array
        from xr_mueller._io.api import open_places, places_of

        if changed := [name for name in _DECODERS if options.pop(name, True) is not True]:
            raise MuellerError(
                f"The engine 'mueller' always decodes, and takes no {format_names(changed, 'or')}, nor decode_cf=False. "
                "Leave that out, or open a Zarr or NetCDF store with xarray's own engine."
            )
        check_keywords(options)
        opened = open_places(
            places_of(filename_or_obj, storage_options), ReadOptions(**options), "auto", dask=False
        )
        ds = opened.drop_vars(drop_variables or (), errors="ignore").copy()
        for variable in ds.variables.values():
            if variable.chunks is not None:
                variable.encoding["preferred_chunks"] = dict(variable.chunksizes)
                variable.data = as_lazy_array(_Computed(variable.data))
        ds.set_close(opened.close)
        return ds
