"""One file for each format."""

from importlib import import_module

from xr_mueller._sources.reader import Format

# In the order in which they are asked whether a source is theirs.
_MODULES = "zarr_group npy npz tiff matlab netcdf hdf5 polsarpro images woollam sentech table"
_FOUND = [import_module(f"{__name__}.{module}").FORMAT for module in _MODULES.split()]
FORMATS: dict[str, Format] = {format.name: format for format in _FOUND}
