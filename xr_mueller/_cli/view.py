"""``xr-mueller view``."""

import asyncio
import errno
import logging
import signal
import socket
import threading
import webbrowser
from argparse import Namespace
from contextlib import ExitStack, suppress

from xr_mueller._cli import terminal
from xr_mueller._cli.arguments import CAMERA, READING, chosen
from xr_mueller._cli.check import opened_source
from xr_mueller._errors import MuellerError
from xr_mueller._ops.complete import complete
from xr_mueller._plots.explorer import require_explorer
from xr_mueller._plots.explorer.errands import have_ended
from xr_mueller._plots.explorer.snippets import Origin
from xr_mueller._plots.explorer.subject import Subject

_HOST = "127.0.0.1"
_GRACE = 3  # seconds for reads that are under way


def view(options: Namespace) -> None:
    require_explorer()
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (
                signal.SIGINT,
                signal.SIGTERM,
            ):  # a shell starts its background jobs deaf to the first
                stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        listener = stack.enter_context(_listener(options.port))
        ds = opened_source(options, options.source)
        stack.callback(
            lambda: ds.close() if have_ended(_GRACE) else None
        )  # closing would wait for a read that hangs
        test = chosen(options, "method", "tol", "noise", "partial", "over")
        subject = Subject(complete(ds) if options.complete else ds, **test)
        origin = Origin(options.source, chosen(options, *READING, *CAMERA, "complete"))
        address = f"http://{_HOST}:{listener.getsockname()[1]}/"
        terminal.show(address)
        terminal.note("Ctrl-C ends it.")

        from xr_mueller._plots.explorer.serving import serve

        # They would tell of each refused request, and of each tab that is closed early.
        logging.getLogger("tornado.access").setLevel(logging.ERROR)
        logging.getLogger("bokeh").setLevel(logging.ERROR)
        browse = threading.Thread(target=webbrowser.open, args=[address], daemon=True)
        asyncio.run(serve(subject, origin, listener, browse.start if options.browser else lambda: None))


def _listener(port: int) -> socket.socket:
    try:
        return socket.create_server((_HOST, port))
    except OSError as error:
        cause = "it is in use" if error.errno == errno.EADDRINUSE else "that is not allowed"
        raise MuellerError(
            f"Cannot listen on port {port}: {cause}. Give another --port, or none for any that is free."
        ) from error
