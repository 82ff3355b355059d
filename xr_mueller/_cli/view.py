"""``xr-mueller view``: open a source, and serve the explorer on a local port until Ctrl-C."""

import asyncio
import errno
import logging
import os
import signal
import socket
import threading
import webbrowser
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import xarray as xr

from xr_mueller._cli import terminal
from xr_mueller._cli.check import average_matrices, open_matrices
from xr_mueller._errors import MuellerError
from xr_mueller._explorer import require_explorer
from xr_mueller._explorer.model import DataOrigin, ExplorerModel
from xr_mueller._explorer.worker import wait_for_workers
from xr_mueller._fs.remote import remove_downloads
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._plot.data import compute_with_thread_limit

_LOOPBACK_HOST = "127.0.0.1"
_SHUTDOWN_TIMEOUT_S = 1  # how long to wait for computations that are under way


def run_view(arguments: Namespace) -> None:
    """Run the command. Errors in the arguments or the source are raised before the address is printed."""
    require_explorer()
    with suppress(KeyboardInterrupt), _interrupt_on_signals(), ExitStack() as stack:
        listener = stack.enter_context(_listen(arguments.port))
        options = FilterOptions.from_keywords(vars(arguments))
        ds = open_matrices(arguments.source, options, arguments.storage_options)
        stack.callback(_close_or_exit, ds)
        # Opening the source has applied `var` and `dims`. The model must not apply them again.
        model_options = replace(options, var=None, dims=None)
        if options.has_windows:  # the completion comes before them, so the page's controls cannot change it
            ds = average_matrices(ds, options, compute_with_thread_limit)
            model_options = replace(model_options, complete=False)
        model = ExplorerModel(ds, model_options, over=arguments.over)
        origin = DataOrigin(options, arguments.source, storage_options=arguments.storage_options)
        address = f"http://{_LOOPBACK_HOST}:{listener.getsockname()[1]}/"
        terminal.print_result(address)
        terminal.print_message("Ctrl-C ends it.")

        from xr_mueller._explorer.server import serve

        # These loggers would report each refused request, and each tab that is closed early.
        logging.getLogger("tornado.access").setLevel(logging.ERROR)
        logging.getLogger("bokeh").setLevel(logging.ERROR)

        def open_browser() -> None:
            if arguments.browser:
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

        asyncio.run(serve(model, origin, listener, on_ready=open_browser))


@contextmanager
def _interrupt_on_signals() -> Iterator[None]:
    """Make SIGINT and SIGTERM raise KeyboardInterrupt. A shell starts its background jobs with SIGINT ignored."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other thread may set a handler
            for number in (signal.SIGINT, signal.SIGTERM):
                previous_handler = signal.signal(number, signal.default_int_handler)
                stack.callback(signal.signal, number, previous_handler)
        yield


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK_HOST, port))
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else "that is not allowed"
        raise MuellerError(
            f"Cannot listen on port {port}: {cause}. Give another --port, or none for any that is free."
        ) from error


def _close_or_exit(ds: xr.Dataset) -> None:
    """Close the source once the workers have ended. If they do not end in time, exit the process at once.

    Python's normal exit would wait for a read that hangs, and would crash while a kernel is still compiling.
    """
    with suppress(KeyboardInterrupt):
        if wait_for_workers(_SHUTDOWN_TIMEOUT_S):
            ds.close()
            return
    remove_downloads()
    os._exit(0)
