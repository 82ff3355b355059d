"""Run ``xr-mueller convert``, which has no public function, in the manner of `filter_store`."""

import io
import warnings
from contextlib import redirect_stderr

import xarray as xr

from xr_mueller import MuellerError, MuellerWarning
from xr_mueller._cli import main
from xr_mueller._pipeline.api import convert_store


def convert(source, target, **options):
    """Give the keywords as flags. What the command prints as an error is raised, and its warnings are issued."""
    if isinstance(source, xr.Dataset):  # only `demo` converts one, and no words can name it
        convert_store(source, target, **options)
        return
    words = ["convert", str(source), str(target)]
    for name, value in options.items():
        words.append(f"--{name.replace('_', '-')}")
        if isinstance(value, dict):
            words.append(",".join(f"{key}={size}" for key, size in value.items()))
        elif value is not True:
            words.append(str(value))
    with redirect_stderr(io.StringIO()) as printed:
        status = main(words)
    for line in printed.getvalue().splitlines():
        if line.startswith("xr-mueller: warning: "):
            warnings.warn(line.removeprefix("xr-mueller: warning: "), MuellerWarning, stacklevel=2)
    if status:
        raise MuellerError(printed.getvalue().rpartition("xr-mueller: error: ")[2].strip())
