"""Tell the format of a source from its content."""

from xr_mueller._errors import check_choice
from xr_mueller._readers.formats import FORMATS
from xr_mueller._stores.place import Place


def detect_format(path: str, format: str | None = None) -> str:
    """The name of a source's format."""
    if format is not None:
        check_choice("format", format, FORMATS)
        return format
    return "netcdf" if Place.of(path).is_netcdf() else "zarr"
