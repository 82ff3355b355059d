"""One file for each format, and the choice among them."""

from importlib import import_module
from itertools import chain

from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats import images as png
from xr_mueller._io.options import FORMATS, ReadOptions
from xr_mueller._io.reader import FileSniffer, Reader

# The module that holds the reader of each format. The reader has the name of the format, in capitals.
_MODULES = {
    "zarr": "zarr", "npy": "numpy", "excel": "excel", "npz": "numpy", "tiff": "tiff", "matlab": "matlab",
    "netcdf": "netcdf", "nexus": "hdf5", "hdf5": "hdf5", "pbsdf": "pbsdf", "polsarpro": "polsarpro",
    "images": "images", "horiba": "ellipsometers", "woollam": "ellipsometers", "sentech": "ellipsometers", "table": "table",
}  # fmt: skip


def get_reader(name: str) -> Reader:
    """It is imported when it is first asked."""
    check_choice("format", name, FORMATS)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name.upper())


def detect_reader(place: FsPath, options: ReadOptions) -> Reader:
    """The reader of a source: by its content, and by its suffix where that is all that is left."""
    if options.format is not None and (format := get_reader(options.format)).kind != "store":
        return format
    probe = FileSniffer(place, options.encoding)
    with wrap_errors(f"Cannot open {place.name!r}", "Check the path, and that you may read it."):
        if options.format is not None:  # either name of a store stands for both
            return get_reader("zarr" if get_reader("zarr").guess_can_open(probe) else "netcdf")
        if probe.suffix in (".ods", ".xlsb", ".numbers") and not probe.is_folder:
            raise MuellerError(
                f"{place.name!r} is a spreadsheet in a form that is not read. Save it as .xlsx or CSV."
            )
        if probe.suffix == ".png" and probe.head.startswith(png.PNG_MAGIC):
            raise MuellerError(
                f"{place.name!r} is a PNG image: neither text nor in a format of matrices. If it is a camera frame, "
                "give all by a pattern such as 'scan/{g}_{a}.png', and their calibration with --instrument."
            )
        marked = (
            each for each in map(get_reader, FORMATS) if each.kind != "text" and each.guess_can_open(probe)
        )
        named = (each for each in map(get_reader, FORMATS) if each.claims(probe))
        text = (
            each for each in map(get_reader, FORMATS) if each.kind == "text" and each.guess_can_open(probe)
        )
        return next(chain(marked, named, text))
