"""``xr-mueller export``."""

from argparse import Namespace

from xr_mueller._cli import terminal
from xr_mueller._cli.arguments import READING, chosen
from xr_mueller._core.formatting import printable
from xr_mueller._errors import listing
from xr_mueller._export import api


def export(options: Namespace) -> None:
    names = api.export(options.source, options.target, **chosen(options, *READING, "overwrite", "progress"))
    terminal.show(printable(f"Wrote {options.target} with {listing(names)}"))
