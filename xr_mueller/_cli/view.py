"""``xr-mueller view``."""

import asyncio
import errno
import logging
import os
import signal
import socket
import threading
import webbrowser
from argparse import Namespace
from contextlib import ExitStack, suppress

import xarray as xr

from xr_mueller._cli import terminal
from xr_mueller._cli.check import open_matrices
from xr_mueller._errors import MuellerError
from xr_mueller._explorer import require_explorer
from xr_mueller._explorer.model import ExplorerModel, Origin
from xr_mueller._explorer.worker import have_ended
from xr_mueller._fs.remote import remove_copies
from xr_mueller._pipeline.options import FilterOptions

_HOST = "127.0.0.1"
_ENDS = (signal.SIGINT, signal.SIGTERM)  # a shell starts its background jobs deaf to the first
_GRACE = 1  # seconds for work that is under way


def chosen(o: Namespace, *names: str) -> dict:
    return {n: getattr(o, n) for n in names}


def run_view(options: Namespace) -> None:
    require_explorer()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        for number in _ENDS if threading.current_thread() is threading.main_thread() else ():
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        listener = stack.enter_context(_listener(options.port))
        stack.callback(
            _close,
            ds := open_matrices(
                options.source, FilterOptions.from_keywords(vars(options)), options.storage_options
            ),
        )
        subject = ExplorerModel(
            ds, **chosen(options, "method", "tol", "noise", "partial", "complete", "over")
        )
        origin = Origin(
            options.source,
            chosen(
                options,
                "format",
                "var",
                "dims",
                "group",
                "concat_dim",
                "encoding",
                "decimal",
                "delimiter",
                "storage_options",
                "instrument",
                "dark",
                "saturation",
                "complete",
            ),
        )
        address = f"http://{_HOST}:{listener.getsockname()[1]}/"
        terminal.print_result(address)
        terminal.print_message("Ctrl-C ends it.")

        from xr_mueller._explorer.server import serve

        # They would tell of each refused request, and of each tab that is closed early.
        logging.getLogger("tornado.access").setLevel(logging.ERROR)
        logging.getLogger("bokeh").setLevel(logging.ERROR)
        browse = threading.Thread(target=webbrowser.open, args=[address], daemon=True)
        asyncio.run(serve(subject, origin, listener, browse.start if options.browser else lambda: None))


def _close(ds: xr.Dataset) -> None:
    """Python's own end would wait for a read that hangs, and crash under a kernel that is still compiling."""
    with suppress(KeyboardInterrupt):
        if have_ended(_GRACE):
            return ds.close()
    remove_copies()
    os._exit(0)


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else "that is not allowed"
        raise MuellerError(
            f"Cannot listen on port {port}: {cause}. Give another --port, or none for any that is free."
        ) from error
