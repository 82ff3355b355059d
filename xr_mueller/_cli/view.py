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
from xr_mueller._errors import MuellerError, NoMatrixError
from xr_mueller._explorer import require_explorer
from xr_mueller._explorer.model import ExplorerModel
from xr_mueller._explorer.snippets import DataOrigin
from xr_mueller._explorer.worker import wait_for_workers
from xr_mueller._fs.remote import remove_downloads
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.source import list_source, open_source, resolve_source
from xr_mueller._plot.data import compute_with_thread_limit

_LOOPBACK_HOST = "127.0.0.1"
_SHUTDOWN_TIMEOUT_S = 1  # how long to wait for computations that are under way


def run_view(arguments: Namespace) -> None:
    """Run the command. Errors in the arguments or the source are raised before the address is printed."""
    require_explorer()
    with suppress(KeyboardInterrupt), _interrupt_on_signals(), ExitStack() as stack:
        listener = stack.enter_context(_listen(arguments.port))
        ds, model, origin = open_model(arguments)
        stack.callback(_close_or_exit, ds)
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


def open_model(arguments: Namespace) -> tuple[xr.Dataset, ExplorerModel, DataOrigin]:
    """Return the opened source, which the caller closes, and what the page needs."""
    options = FilterOptions.from_keywords(vars(arguments))
    opened = _open_matrices_or_maps(arguments, options)
    try:
        ds = average_matrices(opened, options, compute_with_thread_limit) if options.has_windows else opened
        # Opening the source has applied `var` and `dims`. The model must not apply them again.
        model = ExplorerModel(ds, replace(options, var=None, dims=None), over=arguments.over)
    except BaseException:
        opened.close()
        raise
    return opened, model, DataOrigin(options, arguments.source, storage_options=arguments.storage_options)


def _open_matrices_or_maps(arguments: Namespace, options: FilterOptions) -> xr.Dataset:
    """Open the source. A store without matrices opens as it is, for its maps."""
    try:
        return open_matrices(arguments.source, options, arguments.storage_options)
    except NoMatrixError as error:
        if options.var is not None or options.dims is not None:
            raise
        listing = list_source(arguments.source, options, arguments.storage_options, for_filter=True)
        try:
            return open_source(resolve_source(listing, options)).ds
        except MuellerError:
            raise error from None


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
