"""Text tables with a column per element."""

import xarray as xr

from xr_mueller._fs.path import Place
from xr_mueller._sources import tabular
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing
from xr_mueller._sources.text.lines import read_text


def open_table(place: Place, options: Options) -> Listing | xr.Dataset:
    return tabular.parse_table(read_text(place, options.encoding), options)


TABLE = Format("table", "a table with a column per element", open_table, lambda _: True, "var", kind="text")
