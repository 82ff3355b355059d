"""What the user may say about a source."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from xr_mueller._errors import MuellerError, check_choice, format_names

# In the order in which they are asked whether a source is theirs.
FormatName = Literal[
    "zarr", "npy", "excel", "npz", "tiff", "matlab", "netcdf", "nexus", "hdf5", "pbsdf", "polsarpro", "images",
    "horiba", "woollam", "sentech", "table",
]  # fmt: skip
FORMATS: tuple[FormatName, ...] = get_args(FormatName)
Decimal = Literal[".", ","]

TEXT_OPTIONS = {
    "encoding": "encoding of text files, such as cp1251 (default: detected)",
    "decimal": "decimal mark in text files, '.' or ',' (default: detected)",
    "delimiter": "what separates the columns of text files: one character, 'tab' or 'space' (default: detected)",
}

READ_OPTION_NAMES = ("format", "var", "dims", "group", "concat_dim", *TEXT_OPTIONS)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def check_keywords(given: Iterable[str]) -> None:
    if unknown := [name for name in given if name not in READ_OPTION_NAMES]:
        raise TypeError(f"Unknown keyword argument {format_names(unknown)}.")


@dataclass(frozen=True)
class ReadOptions:
    """None leaves a choice to the content of the source."""

    format: str | None = None
    var: str | None = None
    dims: tuple[str, ...] | None = None
    group: str | None = None
    concat_dim: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    hold: bool = True  # whether parsed text images may stay in memory
    verbatim: bool = False  # for a run: variables keep their stored twins, and no stored chunk is cut
    keep_layout: bool = False  # for a run that applies `var` and `dims` to a store itself
    frame_dims: tuple[Any, ...] = ()  # those of an instrument, if the source is a store of its frames
    along: str | None = None  # for a run that appends along this dimension
    surveys: Mapping[str, Any] = field(default_factory=dict)  # of HDF5 files already seen, by path

    @property
    def folder(self) -> str:
        """What the path of each array in the chosen group starts with."""
        return f"{(self.group or '').strip('/')}/".lstrip("/")

    def __post_init__(self) -> None:
        if self.dims is not None:
            dims = str(self.dims).split(",") if isinstance(self.dims, str | int) else self.dims
            object.__setattr__(self, "dims", tuple(str(dim).strip() for dim in dims))
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise MuellerError(
                    f"Unknown encoding {self.encoding!r}. Give one that Python knows, such as 'cp1252'."
                ) from None
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, get_args(Decimal))
        if self.delimiter is not None:
            mark = _DELIMITERS.get(str(self.delimiter).lower(), str(self.delimiter))
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '.+-"\r\n':
                raise MuellerError(
                    f"{self.delimiter!r} cannot be the delimiter. Give 'tab', 'space', or one character "
                    "that is no part of a number, such as ';'."
                )
            object.__setattr__(self, "delimiter", mark)
