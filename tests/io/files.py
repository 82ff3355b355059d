"""Write matrices as labs do, without the code under test."""

import codecs
import struct
from dataclasses import dataclass

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import strategies as st

from xr_mueller import MuellerError, open_mueller
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats import detect_reader
from xr_mueller._io.options import ReadOptions

PAIRS = [(i, j) for i in range(4) for j in range(4)]
NAMES = [f"M{i + 1}{j + 1}" for i, j in PAIRS]
BY_COLUMN = [4 * j + i for i, j in PAIRS]


def physical(*shape, seed=0):
    """Physical matrices with a first element of 1, and sixteen different ones."""
    m = np.diag([0, 0.5, 0.4, 0.3]) + np.random.default_rng(seed).integers(-400, 400, (*shape, 4, 4)) / 1e4
    m[..., 0, 0] = 1
    return m


def planes_of(m):
    """The elements, row by row, along the first axis."""
    return np.moveaxis(m.reshape(*m.shape[:-2], 16), -1, 0)


def matrices(*shape, seed=0):
    """Numbers that five decimals hold exactly, all different in place, with negative ones first in a row."""
    return np.random.default_rng(seed).integers(-99999, 99999, (*shape, 4, 4)) / 1e5


def values(path, **options):
    return open_mueller(path, **options).mueller_matrix.values


def found(path, **options):
    """The matrices of any source, whatever its layout."""
    with open_mueller(path, **options) as ds:
        return ds.mueller.to_matrix().values


def detect_format(path):
    return detect_reader(FsPath.from_path(path), ReadOptions()).name


def refusal(path, **options):
    """The message with which a source is refused as it is opened."""
    with pytest.raises(MuellerError) as caught:
        open_mueller(path, **options)
    return str(caught.value)


def put(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


@dataclass(frozen=True)
class Style:
    """One way to save rows of cells."""

    delimiter: str = " "
    decimal: str = "."
    number: str = "{:.5f}"
    exponent: str = "e"
    encoding: str = "utf-8"
    newline: str = "\n"
    last_newline: bool = True
    titles: tuple = ()
    between: str | None = None
    trailing: bool = False
    quoted: bool = False
    case: str = "as is"

    def cell(self, value):
        if isinstance(value, str):
            word = {"upper": value.upper(), "lower": value.lower()}.get(self.case, value)
        elif np.isnan(value):
            word = "" if self.delimiter.strip(" ") else "NaN"
        else:
            word = self.number.format(value).replace("e", self.exponent).replace(".", self.decimal)
        return f'"{word}"' if self.quoted else word

    def row(self, cells):
        return self.delimiter.join(map(self.cell, cells)) + self.delimiter * self.trailing

    def write(self, path, head, rows):
        lines = [*self.titles, *head, *map(self.row, rows)]
        if self.between is not None:
            lines.insert(len(lines) - 1, self.between)
        text = self.newline.join(lines) + self.newline * self.last_newline
        mark = codecs.BOM_UTF16_BE * (self.encoding == "utf-16-be")
        path.write_bytes(mark + text.encode(self.encoding, "replace"))
        return path


PLAIN = Style()
_TITLES = ["Café, 20 °C; run 3", "# 550 nm, 1 2 3", "% M11 to M44", "Exposure: 20 ms", "", "// 12", "Проба"]

styles = st.builds(
    Style,
    delimiter=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", "|"]),
    decimal=st.sampled_from(".,"),
    number=st.sampled_from(["{:.5f}", "{:.7e}", "{:+.18e}", "{:g}", "{:12.5f}"]),
    exponent=st.sampled_from("eEdD"),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252", "cp1251", "cp932"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    last_newline=st.booleans(),
    titles=st.lists(st.sampled_from(_TITLES), max_size=3).map(tuple),
    between=st.sampled_from([None, "", "   ", "# lamp changed, 12:30"]),
    trailing=st.booleans(),
    quoted=st.booleans(),
    case=st.sampled_from(["as is", "upper", "lower"]),
).filter(lambda style: style.quoted or style.decimal not in style.delimiter)


def write_images(folder, m, style=PLAIN, name="MM_{}{}.dat", base=1):
    folder.mkdir(exist_ok=True)
    for i, j in PAIRS:
        style.write(folder / name.format(i + base, j + base), [], m[..., i, j])
    return folder


def write_table(path, m, style=PLAIN, order=range(17), names=NAMES):
    header = ["Wavelength (nm)", *names]
    rows = [[400.5 + k, *matrix.ravel()] for k, matrix in enumerate(m)]
    return style.write(path, [style.row([header[k] for k in order])], [[r[k] for k in order] for r in rows])


def write_sentech(path, m, style=PLAIN, angles=(70.2,)):
    """`m` has the shape (wavelength, angle, 4, 4)."""
    header = "; " + style.row(["WAVELENGTH", *np.repeat(angles, 16)])
    return style.write(path, [header], [[400.5 + k, *row.ravel()] for k, row in enumerate(m)])


def write_woollam(path, m, style=PLAIN, by_element=True, unit="nm", azimuth=(), places=range(1, 16)):
    """`m` has the shape (angle, wavelength, 4, 4). Rows with other tags stand among those of the matrix."""
    points = list(np.ndindex(m.shape[:2]))
    order = (
        [(k, p) for k in places for p in points] if by_element else [(k, p) for p in points for k in places]
    )
    rows = [[400.5, 65.0, 12.5, 140.25, 0.01, 0.02]]
    for k, (a, w) in order:
        value = m[a, w].ravel()[k]
        rows.append([f"m{NAMES[k].lower()}", 400.5 + w, 65.0 + 5 * a, value, value, 0.01, 0.01, *azimuth])
    rows.insert(3, ["dPolE", 400.5, 65.0, 0.5, 0.25])
    return style.write(
        path, ["Film 7", "VASEmethod[EllipsometerType=4, Revs=100]", "Original[a.dat]", unit], rows
    )


def write_workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def write_horiba(path, m, style=PLAIN, angles=(65, 70)):
    """`m` has the shape (spectrum, wavelength, 4, 4)."""
    lines = ["## SPECTRUM TYPE:", "LCE", "## NUMBER OF SPECTRUM:", str(len(m)), "## UNIT:", "nm"]
    for k, (spectrum, angle) in enumerate(zip(m, angles, strict=False)):
        rows = np.array([[400.5 + w, 30.0 + k, *matrix.ravel()] for w, matrix in enumerate(spectrum)])
        lines += [
            "# SPECTRUM:",
            str(k + 1),
            "# INCIDENCE ANGLE:",
            f"{angle:.2f} °".replace(".", style.decimal),
        ]
        lines += ["# NUMBER OF POINTS:", str(len(rows)), "", "# DATA:"]
        lines += [style.row(["nm", "Psi", *(f"Mueller{name[1:]}" for name in NAMES)]), *map(style.row, rows)]
        lines += ["# MINIMA:", style.row(rows.min(0)), "# MAXIMA:", style.row(rows.max(0)), "# END SPECTRUM"]
    return style.write(path, lines, [])


def write_nexus(path, m, kind="Mueller matrix", entry="entry", angles=None):
    """`m` has the shape (angle, wavelength, 4, 4)."""
    with h5py.File(path, "a") as file:
        file[f"{entry}/definition"] = "NXellipsometry"
        file[f"{entry}/instrument/angle_of_incidence"] = (
            50.0 + np.arange(len(m)) if angles is None else angles
        )
        file[f"{entry}/instrument/angle_of_incidence"].attrs["units"] = "deg"
        group = file.create_group(f"{entry}/data_collection")
        group["measured_data"] = m.reshape(*m.shape[:2], 16).swapaxes(1, 2)
        group["measured_data_errors"] = np.full(group["measured_data"].shape, 0.01)
        group["data_type"], group["wavelength_spectrum"] = kind, 400.5 + np.arange(m.shape[1])
        group["wavelength_spectrum"].attrs["units"] = "nm"
        file[f"{entry}/plot/measured_data"] = h5py.SoftLink(group["measured_data"].name)
    return path


def write_pbsdf(path, m):
    fields = {
        "theta_d": np.linspace(0, 1, m.shape[1], dtype="<f4")[None],
        "phi_d": np.empty((0, m.shape[0]), "<f4"),
        "wvls": 450 + 50 * np.arange(m.shape[3], dtype="<u2"),
        "M": m.astype("<f4"),
    }
    head, body = b"tensor_file\0\1\0" + struct.pack("<I", len(fields)), b""
    for name, array in fields.items():
        about = array.ndim, 3 if array.dtype == "u2" else 10, 256 + len(body), *array.shape
        head += struct.pack(f"<H{len(name)}sHBQ{array.ndim}Q", len(name), name.encode(), *about)
        body += array.tobytes()
    path.write_bytes(head.ljust(256, b"\0") + body)
    return path


def write_gdal(path, bands, descriptions=None, scales=None, offsets=None, mask=None, **options):
    import rasterio

    profile = {"driver": "GTiff", "count": len(bands), "height": bands.shape[1], "width": bands.shape[2]}
    profile |= {
        "dtype": bands.dtype,
        "crs": "EPSG:32633",
        "transform": rasterio.Affine(10, 0, 4e5, 0, -20, 5e6),
    }
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(path, "w", **profile | options) as file:
        file.write(bands)
        for name, value in {"descriptions": descriptions, "scales": scales, "offsets": offsets}.items():
            if value is not None:
                setattr(file, name, value)
        if mask is not None:
            file.write_mask(mask)
    return path
