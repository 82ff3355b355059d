"""One file for each format, and the choice among them."""

from importlib import import_module

from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._places.faults import explained
from xr_mueller._places.place import Place
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Probe

# In the order in which they are asked whether a source is theirs.
_MODULES = """
    zarr_group npy workbook npz tiff matlab netcdf nexus hdf5 pbsdf polsarpro images horiba woollam sentech table
"""
_FOUND = [import_module(f"{__name__}.{module}").FORMAT for module in _MODULES.split()]
FORMATS: dict[str, Format] = {format.name: format for format in _FOUND}


def detect(place: Place, options: Options) -> Format:
    """The reader of a source: by its content, and by its suffix where that is all that is left."""
    if options.format is not None:
        check_choice("format", options.format, FORMATS)
        if (format := FORMATS[options.format]).kind != "store":
            return format
    probe = Probe(place, options.encoding)
    with explained(f"Cannot open {place.name!r}", "Check the path, and that you may read it."):
        if options.format is not None:  # either name of a store stands for both
            return FORMATS["zarr" if FORMATS["zarr"].recognises(probe) else "netcdf"]
        if probe.suffix in (".ods", ".xlsb", ".numbers") and not probe.is_folder:
            raise MuellerError(
                f"{place.name!r} is a spreadsheet in a form that is not read. Save it as .xlsx or CSV."
            )
        named = [format for format in FORMATS.values() if format.claims(probe)]
        asked = (format for format in FORMATS.values() if not (format.kind == "text" and named))
        return next((format for format in asked if format.recognises(probe)), None) or named[0]
