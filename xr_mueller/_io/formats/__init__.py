"""The readers of all formats, and the choice of a reader for a source. A reader is imported on first use."""

from collections.abc import Iterator
from importlib import import_module

from xr_mueller._errors import MuellerError, check_choice, quote_path
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats.cod import is_cod_file
from xr_mueller._io.options import FORMATS, ReadOptions
from xr_mueller._io.reader import PNG_MAGIC, FileSniffer, Reader

# For the name of each format: the module of this package that has its `Reader`, and the attribute of that module.
_READERS = {
    "zarr": ("zarr", "ZARR"),
    "npy": ("numpy", "NPY"),
    "excel": ("excel", "EXCEL"),
    "npz": ("numpy", "NPZ"),
    "tiff": ("tiff", "TIFF"),
    "matlab": ("matlab", "MATLAB"),
    "nisar": ("nisar", "NISAR"),
    "netcdf": ("netcdf", "NETCDF"),
    "nexus": ("nexus", "NEXUS"),
    "hdf5": ("hdf5", "HDF5"),
    "pbsdf": ("pbsdf", "PBSDF"),
    "polsarpro": ("polsarpro", "POLSARPRO"),
    "images": ("images", "IMAGES"),
    "horiba": ("ellipsometers", "HORIBA"),
    "woollam": ("ellipsometers", "WOOLLAM"),
    "sentech": ("ellipsometers", "SENTECH"),
    "table": ("table", "TABLE"),
}

_UNSUPPORTED_SPREADSHEET_SUFFIXES = (".ods", ".xlsb", ".numbers")


def get_reader(name: str) -> Reader:
    """Return the reader of a format, and import its module if necessary."""
    check_choice("format", name, FORMATS)
    module, attribute = _READERS[name]
    return getattr(import_module(f"{__name__}.{module}"), attribute)


def detect_reader(path: FsPath, options: ReadOptions) -> Reader:
    """Return the reader for a source: the one that `options.format` names, or else one that recognizes it."""
    if options.format is not None:
        reader = get_reader(options.format)
        if reader.kind != "store":
            return reader
    sniffer = FileSniffer(path, options.encoding)
    with wrap_errors(f"Cannot open {path.quoted_name}", "Check the path, and that you may read it."):
        if options.format is not None:  # "zarr" and "netcdf" each stand for both kinds of store
            return get_reader("zarr" if get_reader("zarr").guess_can_open(sniffer) else "netcdf")
        _check_supported(sniffer)
        return next(_find_matching_readers(sniffer))


def _check_supported(sniffer: FileSniffer) -> None:
    """Raise for the unsupported formats for which there is specific advice."""
    name = sniffer.path.display_name
    if sniffer.suffix in _UNSUPPORTED_SPREADSHEET_SUFFIXES and not sniffer.is_folder:
        raise MuellerError(
            f"{quote_path(name)} is a spreadsheet in a form that is not read. Save it as .xlsx or CSV."
        )
    if is_cod_file(sniffer.path) and not sniffer.is_folder:
        raise MuellerError(
            f"{quote_path(name)} holds camera frames or a calibration, and no Mueller matrices. Give the calibration "
            "of the frames with --instrument; or in Python, Polarimeter.reduce(open_frames(path))."
        )
    if sniffer.suffix == ".png" and sniffer.head.startswith(PNG_MAGIC):
        raise MuellerError(
            f"{quote_path(name)} is a PNG image: neither text nor in a format of matrices. If it is a camera frame, "
            "give all by a pattern such as 'scan/{g}_{a}.png', and their calibration with --instrument."
        )


def _find_matching_readers(sniffer: FileSniffer) -> Iterator[Reader]:
    """Yield the readers that may open a source, the best first. The last, for tables, accepts any source.

    Binary formats are recognized by their content, or else by their suffix. Whatever remains must be text.
    """
    for reader in map(get_reader, FORMATS):
        if reader.kind != "text" and reader.guess_can_open(sniffer):
            yield reader
    for reader in map(get_reader, FORMATS):
        if reader.matches_suffix(sniffer):
            yield reader
    for reader in map(get_reader, FORMATS):
        if reader.kind == "text" and reader.guess_can_open(sniffer):
            yield reader
