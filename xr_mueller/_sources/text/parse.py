"""Hand rows to the parser of pandas, which is twice as fast as that of numpy."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# Before 3.1, the default parser of pandas does not round correctly.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)
_AS_IS: dict[str, Any] = {"header": None, "quoting": csv.QUOTE_NONE, "low_memory": False}
_AS_IS |= {"na_values": ["", "nan", "NaN"], "keep_default_na": False}
_BATCH = 2**19  # characters, so that the parser's buffers stay in the cache
_END_OF_ROW = "7e-307"


def columns(rows: Sequence[str], delimiter: str, decimal: str) -> pd.DataFrame:
    """Rows of equal length as columns, each of numbers if it can be, and otherwise of words."""
    return _read("\n".join([*rows, ""]), decimal, sep=delimiter, skip_blank_lines=False)


def plain_numbers(rows: Sequence[str], delimiter: str, decimal: str) -> np.ndarray | None:
    """The rows as an array; None unless they are of equal length, and pandas knows every number.

    The cells are read as one long column, since pandas pays dearly for each of the thousands that an image
    has. A number that no one measures marks the ends of the rows, and shows whether one is ragged.

    >>> plain_numbers(["1 2", " 3  4"], " ", ".").tolist(), plain_numbers(["1 2", "3"], " ", ".")
    ([[1.0, 2.0], [3.0, 4.0]], None)
    """
    width = len(rows[0].split(None if delimiter == " " else delimiter))
    if not width or len(rows) * (width - 1) > sum(map(len, rows)):
        return None
    values = np.empty((len(rows), width))
    step, end = 1 + _BATCH // (1 + max(map(len, rows))), f"{delimiter}{_END_OF_ROW}{delimiter}"
    one_column = {"sep": "\x1e", "lineterminator": delimiter, "skip_blank_lines": delimiter == " "}
    for start in range(0, len(rows), step):
        batch = rows[start : start + step]
        try:
            frame = _read(end.join([*batch, ""]), decimal, dtype=float, **one_column)
            cells = frame.to_numpy().reshape(len(batch), width + 1)
        except ValueError:
            return None
        ends = cells == float(_END_OF_ROW)
        if frame.shape[1] > 1 or not ends[:, -1].all() or ends[:, :-1].any():
            return None
        values[start : start + step] = cells[:, :-1]
    return values


def _read(text: str, decimal: str, **layout: Any) -> pd.DataFrame:
    return pd.read_csv(io.BytesIO(text.encode()), decimal=decimal, **_AS_IS, **layout, **_EXACT)
