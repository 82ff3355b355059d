"""Write matrices as labs do, without the code under test."""

import codecs
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import strategies as st

from xr_mueller import MuellerError, open_mueller
from xr_mueller._places.place import Place
from xr_mueller._sources.formats import detect
from xr_mueller._sources.options import Options

PAIRS = [(i, j) for i in range(4) for j in range(4)]
NAMES = [f"M{i + 1}{j + 1}" for i, j in PAIRS]


def matrices(*shape, seed=0):
    """Numbers that five decimals hold exactly, all different in place, with negative ones first in a row."""
    return np.random.default_rng(seed).integers(-99999, 99999, (*shape, 4, 4)) / 1e5


def values(path, **options):
    return open_mueller(path, **options).mueller_matrix.values


def detect_format(path):
    return detect(Place.of(path), Options()).name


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
