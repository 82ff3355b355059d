"""A progress bar for people, and none for logs."""

import sys
from contextlib import AbstractContextManager
from importlib.util import find_spec
from typing import Any

from xr_mueller._errors import check_flag


def _in_jupyter() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def wanted(progress: bool | None) -> bool:
    """The user's wish, or else whether anyone is watching."""
    if progress is not None:
        return check_flag("progress", progress)
    return _in_jupyter() or bool(sys.stderr and sys.stderr.isatty())


class _Hidden(AbstractContextManager["_Hidden"]):
    disable = True

    def update(self, count: int = 1) -> None:
        pass

    def reset(self, total: int) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        pass


def progress_bar(
    show: bool, unit: str, total: int | None = None, initial: int = 0, label: str | None = None
) -> Any:
    """A tqdm bar with the rate and the time left. In Jupyter it is a widget, if they are installed."""
    if not show:
        return _Hidden()
    import tqdm

    kind: Any = tqdm.tqdm
    if _in_jupyter() and find_spec("ipywidgets"):
        import tqdm.notebook

        kind = tqdm.notebook.tqdm

    class Bar(kind):
        def __del__(self) -> None:
            """`with` closes the bar. Closing one that Ctrl-C left half built would print a traceback."""

    look = {"desc": label, "unit": unit, "unit_scale": unit == "B", "smoothing": 0.05}
    return Bar(total=total, initial=initial, **look)
