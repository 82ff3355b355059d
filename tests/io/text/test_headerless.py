"""A sound text file or workbook without a Mueller matrix is told so, and is not called damaged."""

import re

import numpy as np
import pytest

from tests.io.files import NAMES, physical, put, refusal, write_horiba, write_workbook

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")

BLAME = re.compile(r"truncated|damaged|not a number|the row has|quotation mark|decimal")
SOUND = {
    "settings and results": ["[Settings]", "gain=2", "[Results]", "Chip,x,y,gap", "1.0,5.0,6.0,3.1", "[End]"],
    "a short line above the rows": ["4\t1\t65.0", *(f"{400 + k}\t1.1\t2.2\t3.3\t4.4" for k in range(6))],
    "counts by pairs of states": ["in,out,count", *(f"{g},{a},100" for g in "HVDR" for a in "HVDR")],
    "a spectrum with its mean": ["nm,R", "400,0.1", "500,0.3", "Mean,0.2"],
    "four rows of four columns": ["Wavelength (nm),n,k,R", *(f"{400 + k},1.5,0.1,0.04" for k in range(4))],
    "a wide table with words": [",".join("abcdefghijklmnopq"), *["film" + ",0.5" * 16] * 3],
    "prose": ["Notes of the day.", 'The "lamp was replaced at 12:30.', "3 samples remain"],
    "notes that name the elements": [",".join(NAMES), "are in the other file, since 2024."],
    "comments": ["# nothing", "# at all"],
    "json": ["{", '  "gain": [1, 2, 3],', '  "name": "film"', "}"],
    "pairs that could be fractions": ["1,5", "2,5", "3,5"],
    "empty quotes": ['""', "\t\t"],
    "separators": [",,,", ",,,"],
    "a network analyzer": ["freq,S11,S21,S12,S22", *(f"{k},0.1,0.9,0.9,0.1" for k in range(5))],
    "numbered channels": [",".join(f"ch{k}" for k in range(10, 45)), ",".join(["0.5"] * 35)],
}


@pytest.mark.parametrize("as_workbook", [False, True], ids=["text", "workbook"])
@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_file_without_a_matrix(tmp_path, kind, as_workbook):
    if as_workbook:
        path = write_workbook(tmp_path / "a.xlsx", {"one": [re.split("[,\t]", line) for line in SOUND[kind]]})
    else:
        path = put(tmp_path / "a.txt", *SOUND[kind])
    message = refusal(path)
    assert "Mueller matri" in message
    assert path.name in message
    assert not BLAME.search(message), message


def test_a_horiba_export_of_psi_and_delta(tmp_path):
    path = write_horiba(tmp_path / "a.spe", physical(2, 3))
    path.write_text(re.sub(r"Mueller\d\d", "Delta", path.read_text("utf-8")), "utf-8")
    assert "no Mueller matrix" in refusal(path)
    assert not BLAME.search(refusal(path))


def test_a_table_with_a_row_for_each_element(tmp_path):
    assert "Transpose it" in refusal(put(tmp_path / "a.csv", "nm,400,500", *(f"{n},0.1,0.2" for n in NAMES)))


@pytest.mark.parametrize("values", [physical(6).reshape(6, 16), physical()], ids=["rows", "one matrix"])
def test_damaged_matrices_without_a_header_are_still_located(tmp_path, values):
    lines = [" ".join(map(str, row)) for row in np.round(values, 4)]
    lines[2] = lines[2].rpartition(" ")[0]
    assert "line 3: the row has" in refusal(put(tmp_path / "a.txt", *lines))
