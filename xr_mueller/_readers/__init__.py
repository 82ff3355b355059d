"""Open what instruments and lab scripts write. One module a format; `formats.FORMATS` lists them."""

from xr_mueller._readers.detect import detect_format
from xr_mueller._readers.formats import FORMATS
from xr_mueller._readers.opening import open_mueller, open_source
from xr_mueller._readers.options import TEXT_OPTIONS, Options
from xr_mueller._readers.paths import source_paths

__all__ = [
    "FORMATS",
    "TEXT_OPTIONS",
    "Options",
    "detect_format",
    "open_mueller",
    "open_source",
    "source_paths",
]
