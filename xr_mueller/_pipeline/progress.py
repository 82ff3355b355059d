"""Progress bars, from tqdm."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


@contextmanager
def show_progress(
    enabled: bool, *, total: int | None, initial: int = 0, unit: str = "B", label: str | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a progress bar. Unless `enabled`, it does nothing, and tqdm is not imported."""
    if not enabled:
        yield lambda amount: None
        return
    with load_tqdm()(
        total=total, initial=initial, desc=label, unit=unit, unit_scale=unit == "B", smoothing=0.05
    ) as bar:
        yield bar.update


@cache
def load_tqdm() -> type[tqdm]:
    """Return tqdm's widget in Jupyter, and its text bar elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # in Jupyter without ipywidgets, tqdm warns and uses the text bar
        from tqdm.auto import tqdm

    class ProgressBar(tqdm):
        def __del__(self) -> None:
            """Do nothing. tqdm would close the bar, and print a traceback if Ctrl-C has left it half built."""

    return ProgressBar
