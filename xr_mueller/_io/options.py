"""The options for reading a source."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from xr_mueller._errors import MuellerError, check_choice, format_names, is_positive_int

# Detection tries the formats in this order.
FormatName = Literal[
    "zarr", "npy", "excel", "npz", "tiff", "matlab", "nisar", "netcdf", "nexus", "hdf5", "pbsdf", "polsarpro",
    "images", "horiba", "woollam", "sentech", "table",
]  # fmt: skip
FORMATS: tuple[FormatName, ...] = get_args(FormatName)
Decimal = Literal[".", ","]
ElementOrder = Literal["row", "column"]

# The fields of `ReadOptions` that users give, as keywords or as flags.
READ_OPTION_NAMES = (
    "format", "var", "dims", "group", "concat_dim", "encoding", "decimal", "delimiter", "shape", "order", "keep",
)  # fmt: skip

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `open_mueller`, checked and normalized. None leaves a choice to the content of the source."""

    format: str | None = None
    var: str | None = None
    dims: tuple[str, ...] | None = None
    group: str | None = None
    concat_dim: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    shape: tuple[int, int] | None = None
    order: ElementOrder | None = None
    keep: tuple[str, ...] | None = None

    # The package sets the fields below.
    keep_in_memory: bool = True  # whether parsed text images may stay in memory
    keep_raw: bool = False  # whether the raw variables of a store are returned beside the decoded ones
    needs_matrix: bool = True  # whether a store is refused if its radar channels give no Mueller matrix
    use_ome_metadata: bool = True  # without it, OME-Zarr is read as plain Zarr, as earlier releases did
    frame_dims: tuple[Hashable, ...] = ()  # the dimensions of an instrument, if the source holds its frames
    # The links of HDF5 files already scanned, by path.
    hdf5_links: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.dims is not None:
            dims = str(self.dims).split(",") if isinstance(self.dims, str | int) else self.dims
            object.__setattr__(self, "dims", tuple(str(dim).strip() for dim in dims))
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, get_args(Decimal))
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _parse_delimiter(self.delimiter))
        if self.shape is not None:
            object.__setattr__(self, "shape", parse_image_shape(self.shape))
        if self.order is not None:
            check_choice("order", self.order, get_args(ElementOrder))
        if self.keep is not None:
            object.__setattr__(self, "keep", _parse_names(self.keep) or None)

    @property
    def group_prefix(self) -> str:
        """The start of the path of each array in the chosen group, such as "scan/". It is "" for the root."""
        return f"{(self.group or '').strip('/')}/".lstrip("/")


def check_keywords(names: Iterable[str]) -> None:
    """Raise TypeError for a name that is not an option for reading."""
    unknown = [name for name in names if name not in READ_OPTION_NAMES]
    if unknown:
        raise TypeError(f"Unknown keyword argument {format_names(unknown)}.")


def parse_image_shape(shape: object) -> tuple[int, int]:
    """Check the value of `shape`, and return the numbers of rows and columns."""
    sizes = list(shape) if isinstance(shape, Iterable) else []
    if len(sizes) != 2 or not all(map(is_positive_int, sizes)):
        raise MuellerError(
            f"shape is {shape!r:.60}. Give the numbers of rows and columns, as in (736, 1024)."
        )
    return int(sizes[0]), int(sizes[1])


def _parse_names(keep: object) -> tuple[str, ...]:
    names = keep.split(",") if isinstance(keep, str) else keep
    if not isinstance(names, Iterable):
        raise MuellerError(f"keep is {keep!r:.60}. Give the names of arrays, as in keep=['M11', 'Msk'].")
    return tuple(dict.fromkeys(str(name).strip() for name in names))


def _check_encoding(encoding: str) -> None:
    try:
        "".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise MuellerError(
            f"Unknown encoding {encoding!r}. Give one that Python knows, such as 'cp1252'."
        ) from None


def _parse_delimiter(delimiter: str) -> str:
    """Return the character, which may be given by its name."""
    character = _DELIMITER_NAMES.get(str(delimiter).lower(), str(delimiter))
    if len(character) != 1 or not character.isascii() or character.isalnum() or character in '.+-"\r\n':
        raise MuellerError(
            f"{delimiter!r} cannot be the delimiter. Give 'tab', 'space', or one character "
            "that is not part of a number, such as ';'."
        )
    return character
