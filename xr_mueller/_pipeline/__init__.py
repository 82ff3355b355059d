"""From a source to a store, block by block: in one pass, on threads or a cluster, losing nothing.

`api` takes the arguments, and `run` leads through the rest: `source` opens, `recipe` says what becomes of a
block, `blocks` cuts the work into tasks, `machines` run them, a sink writes, and `staging` guards the target.
"""

from xr_mueller._pipeline.api import convert_store, filter_store
from xr_mueller._pipeline.encoding import COMPRESSIONS
from xr_mueller._pipeline.machines import compute
from xr_mueller._pipeline.recipe import ADDITIONS

__all__ = ["ADDITIONS", "COMPRESSIONS", "compute", "convert_store", "filter_store"]
