"""A folder with a file for each plane of a radar matrix, as PolSARpro and SNAP write it.

A plane is a raw image, such as T11.bin or i_HH.img, or a GeoTIFF file. PolSARpro states the size of the raw images
in config.txt, and a raw image may also have an ENVI header. The optional image mask_valid_pixels marks the pixels
that were measured.
"""

import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise

from xr_mueller._core.coding import RawDataset, RawVariable
from xr_mueller._core.grid import CRS_COORD
from xr_mueller._core.names import MIN_ELEMENTS, parse_element
from xr_mueller._core.radar_names import (
    RadarMatrix,
    check_full_polarimetry,
    choose_matrix,
    format_plane_name,
    get_family,
    is_named_by_channels,
    parse_plane_name,
)
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, format_names, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io import geo
from xr_mueller._io.arrays import check_sizes, wrap_read_errors
from xr_mueller._io.formats import envi, tiff
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, RawPlanes, Reader
from xr_mueller._io.text.lines import read_text

# If a plane is there in several forms, the first is taken.
_PLANE_SUFFIXES = (".bin", ".img", ".tif", ".tiff")
_MASK_STEM = "mask_valid_pixels"
# SNAP's name for the power of one channel, which is a diagonal term of the covariance matrix.
_SNAP_POWER = re.compile(
    r"(?:sigma0|gamma0|beta0|intensity|amplitude)_(?:\w+_)?([hv]{2}|[lr]c[hv])(?:_\w+)?\.img"
)


def is_radar_folder(sniffer: FileSniffer) -> bool:
    if not sniffer.is_folder:
        return False
    file_names = sniffer.path.listdir()
    return bool(_find_plane_suffixes(file_names) or _list_snap_powers(file_names))


def open_radar_folder(path: FsPath, options: ReadOptions) -> RawPlanes:
    """Describe the planes in a folder. Their names show which matrix it is: PolarCase in config.txt can be wrong."""
    files = {name.lower(): path / name for name in path.listdir()}
    suffixes = _find_plane_suffixes(files)
    if not suffixes:
        powers = _list_snap_powers(files)
        if powers:
            check_full_polarimetry(powers, path.quoted_name)
        raise MuellerError(
            f"{path.quoted_name} has no T11.bin, C11.bin, s11.bin or i_HH.img, nor those with the suffix of "
            "another. Give the folder that holds them."
        )
    matrix = choose_matrix(dict.fromkeys(suffixes), options.var, path.quoted_name)
    paths = _choose_files(matrix, suffixes, files, path.display_name)

    grid = tiff.SharedGrid()
    if ".tif" in next(iter(paths.values())).basename.lower():
        planes = _open_tiff_planes(paths, grid, options.shape)
    else:
        shape, headers = _read_headers(paths, files, options.shape, path.display_name)
        planes = _open_raw_planes(matrix, paths, headers, shape, grid)
    if _MASK_STEM in planes:
        grid.masks.append(planes.pop(_MASK_STEM))

    for name, raw in planes.items():
        _check_real_or_complex(raw, matrix, name, paths[name].display_name)
        if CRS_COORD in grid.coords:
            raw.variable.attrs.update(geo.GRID_MAPPING_ATTRS)
    attrs = {"source": f"PolSARpro {matrix.kind}"}
    return RawPlanes(matrix, RawDataset.from_variables(planes, grid.coords, attrs, grid.masks))


def resolve_snap_folder(path: FsPath) -> FsPath:
    """For SNAP's file NAME.dim, return the folder NAME.data, which has its planes. Return any other path as it is."""
    if not path.basename.endswith(".dim"):
        return path
    folder = replace(
        path, path=_replace_dim_suffix(path.path), display_name=_replace_dim_suffix(path.display_name)
    )
    with wrap_read_errors(path):
        return folder if folder.is_dir() else path


def _replace_dim_suffix(text: str) -> str:
    return ".data".join(text.rsplit(".dim", 1))


def _find_plane_suffixes(file_names: Iterable[str]) -> dict[str, str]:
    """Return the suffix of each plane's file, by the name of the plane. Return none if it is no radar folder."""
    files = [posixpath.splitext(name.lower()) for name in file_names]
    suffixes = {}
    for wanted_suffix in reversed(_PLANE_SUFFIXES):
        for stem, suffix in files:
            name = parse_plane_name(stem) if suffix == wanted_suffix else None
            if name is not None:
                suffixes[name] = suffix

    stems = {stem for stem, _ in files}
    has_element_files = len([stem for stem, _ in files if parse_element(stem)]) >= MIN_ELEMENTS
    # Camera frames may be called HH.tif and HV.tif too, beside others such as HP.tif or beside their matrix.
    has_other_frames = any(re.fullmatch("[a-z]{2}", stem) and set(stem) - set("hv") for stem in stems)
    if has_element_files or has_other_frames:
        suffixes = {name: suffix for name, suffix in suffixes.items() if not is_named_by_channels(name)}

    # TIFF images of Mueller elements may be called S11.tif or T11.tif too, so TIFF files need more evidence.
    has_raw_images = ".bin" in suffixes.values() or ".img" in suffixes.values()
    if has_raw_images or any("_" in name or is_named_by_channels(name) for name in suffixes):
        return suffixes
    return suffixes if sorted(suffixes) == ["s11", "s12", "s21", "s22"] and not has_element_files else {}


def _list_snap_powers(file_names: Iterable[str]) -> list[str]:
    """Return the names of the diagonal terms that a product of SNAP has, such as "hhhh" for Sigma0_HH.img."""
    matches = (_SNAP_POWER.fullmatch(name.lower()) for name in file_names)
    return sorted({match[1] * 2 for match in matches if match})


def _choose_files(
    matrix: RadarMatrix, suffixes: Mapping[str, str], files: Mapping[str, FsPath], folder: str
) -> dict[str, FsPath]:
    """Return the files of a matrix and of its mask, in the form that most planes have.

    `files` are those of the folder, by their lower-case names.
    """
    names = matrix.plane_names
    counts = Counter(suffixes[name] for name in names if name in suffixes) or Counter(suffixes.values())
    ((suffix, _),) = counts.most_common(1)
    found: dict[str | None, FsPath] = {}
    for file_name, path in files.items():
        name = parse_plane_name(file_name) if file_name.endswith(suffix) else None
        if name in names and found.setdefault(name, path) is not path:
            raise MuellerError(
                f"{quote_path(folder)} holds several scenes: it has both {found[name].basename!r} and "
                f"{path.basename!r}. Save the bands of one scene as a product of their own."
            )
    missing = [format_plane_name(name) + suffix for name in names if name not in found]
    if missing:
        raise MuellerFileNotFoundError(
            f"Files are missing from the {matrix.kind} folder {quote_path(folder)}: {format_names(missing)}. "
            "Copy them there. Dual-polarisation data does not give a Mueller matrix."
        )
    paths = {name: found[name] for name in names}
    if _MASK_STEM + suffix in files:
        paths[_MASK_STEM] = files[_MASK_STEM + suffix]
    return paths


def _open_tiff_planes(
    paths: Mapping[str, FsPath], grid: tiff.SharedGrid, shape: tuple[int, int] | None
) -> dict[str, RawVariable]:
    planes = {name: tiff.open_single_image(path, grid)[0] for name, path in paths.items()}
    shapes = {paths[name].display_name: raw.variable.shape for name, raw in planes.items()}
    check_sizes(shapes)
    if shape is not None:
        check_sizes(shapes | {"shape": shape}, "images and the option", "Leave out shape=, or --shape.")
    return planes


def _open_raw_planes(
    matrix: RadarMatrix,
    paths: Mapping[str, FsPath],
    headers: Mapping[str, envi.EnviHeader],
    shape: tuple[int, int],
    grid: tiff.SharedGrid,
) -> dict[str, RawVariable]:
    """Describe raw images. Add the map coordinates of the first header that has any to `grid`."""
    planes = {}
    for name, path in paths.items():
        if name in matrix.complex_plane_names:
            types = envi.COMPLEX_TYPES
        elif name != _MASK_STEM and get_family(name) == "channels":  # SNAP keeps the integers of the agency
            types = envi.FLOAT_TYPES | envi.INTEGER_TYPES
        else:
            types = envi.FLOAT_TYPES
        planes[name] = envi.open_raw_image(path, headers.get(name, envi.EnviHeader("", {})), shape, types)
    for header in headers.values():
        grid.coords = grid.coords or envi.read_envi_coords(header, shape)
    return planes


def _check_real_or_complex(plane: RawVariable, matrix: RadarMatrix, name: str, file: str) -> None:
    must_be_complex = name in matrix.complex_plane_names
    if (plane.variable.dtype.kind == "c") != must_be_complex:
        expected = "complex numbers, with their phase" if must_be_complex else "real numbers"
        raise MuellerError(f"{quote_path(file)} must hold {expected}, as {matrix.kind} has. Export it again.")


def _read_headers(
    paths: Mapping[str, FsPath], files: Mapping[str, FsPath], shape: tuple[int, int] | None, folder: str
) -> tuple[tuple[int, int], dict[str, envi.EnviHeader]]:
    """Return the size of the scene, and the header of each plane that has one.

    config.txt, all headers and the user's `shape` must agree on that size.
    """
    headers = {}
    for name, path in paths.items():
        file_name = path.basename.lower()
        header = files.get(f"{file_name}.hdr") or files.get(f"{posixpath.splitext(file_name)[0]}.hdr")
        if header is not None:
            headers[name] = envi.read_envi_header(header)

    stated = {}
    if "config.txt" in files:  # it has each value on the line after its key
        next_word = dict(pairwise(str(read_text(files["config.txt"], None)).lower().split()))
        stated[files["config.txt"].quoted_name] = (next_word.get("nrow", ""), next_word.get("ncol", ""))
    for each in headers.values():
        stated[quote_path(each.name)] = (each.fields.get("lines", ""), each.fields.get("samples", ""))
    if shape is not None:
        stated["the option shape"] = (str(shape[0]), str(shape[1]))
    if not stated:
        raise MuellerFileNotFoundError(
            f"{quote_path(folder)} has neither config.txt nor ENVI headers to give its size. Copy them there, or "
            "give the rows and columns with shape=, or --shape."
        )
    return _get_common_shape(stated), headers


def _get_common_shape(stated: Mapping[str, tuple[str, str]]) -> tuple[int, int]:
    """Return the numbers of rows and columns, from their text in each place that states them."""
    place_by_shape: dict[tuple[int, int], str] = {}
    for place, (rows, columns) in stated.items():
        if not (rows.isdecimal() and columns.isdecimal()):
            raise MuellerError(f"{place} does not give the numbers of rows and columns. Copy it again.")
        place_by_shape.setdefault((int(rows), int(columns)), place)
    if len(place_by_shape) > 1:
        claims = ", but ".join(
            f"{place} says {shape[0]} × {shape[1]}" for shape, place in place_by_shape.items()
        )
        raise MuellerError(f"The size of the scene is in doubt: {claims}. Correct the one that is wrong.")
    return next(iter(place_by_shape))


POLSARPRO = Reader(
    "polsarpro",
    "a folder of radar planes",
    open_radar_folder,
    is_radar_folder,
    supported_options="var shape",
    kind="folder",
)
