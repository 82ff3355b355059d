"""Text tables with a column per element."""

import xarray as xr

from xr_mueller._places.place import Place
from xr_mueller._sources import tabular
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing
from xr_mueller._sources.text.lines import read_text


def describe(place: Place, options: Options) -> Listing | xr.Dataset:
    return tabular.describe(read_text(place, options.encoding), options)


FORMAT = Format("table", "a table with a column per element", describe, lambda _: True, "var", kind="text")
