"""A web server for one person on this machine."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

import panel as pn
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from panel.io.application import build_applications
from panel.io.resources import DIST_DIR
from tornado import httpserver, ioloop, routing, web

from xr_mueller._explorer.app import Dashboard
from xr_mueller._explorer.model import ExplorerModel, Origin

_HOSTS = ("127.0.0.1", "localhost")
_WIDTH = 640
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'"


def is_ours(request: Any) -> bool:
    """Whether it comes from the address bar, or from our own page.

    Another page can reach the port directly, or under a name of its own that it has pointed at this machine. Any
    port may stand in the address, since a tunnel can change it.
    """
    headers, own = request.headers, f"http://{request.host}"
    return (
        request.host_name in _HOSTS
        and headers.get("Origin", own) == own
        and headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    )


class _Refusal(web.RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish("xr-mueller takes no requests from other web pages. Paste its address into a new tab.\n")


class _Gate(routing.Router):
    def __init__(self, application: web.Application) -> None:
        self._application = application

    def find_handler(self, request: Any, **options: Any) -> Any:
        if is_ours(request):
            return self._application.find_handler(request, **options)
        return self._application.get_handler_delegate(request, _Refusal)


class _Policy(web.OutputTransform):
    """The browser is to load nothing from elsewhere, and to show us within no other page."""

    def transform_first_chunk(self, status_code: int, headers: Any, chunk: bytes, finishing: bool) -> Any:
        headers["Content-Security-Policy"] = _POLICY
        return status_code, headers, chunk


async def serve(
    subject: ExplorerModel, origin: Origin, listener: socket.socket, ready: Callable[[], Any]
) -> None:
    """Until it is cancelled. Each tab has its own controls, and all share what has been read."""
    boards: set[Dashboard] = set()

    def page() -> Any:
        boards.add(board := Dashboard(subject, origin, _WIDTH))

        def closed(session_context: Any) -> None:
            boards.discard(board)
            board.stop()

        pn.state.on_session_destroyed(closed)
        return board.layout

    application = BokehTornado(
        build_applications(page, title=f"{origin.name} · xr-mueller", location=False),
        extra_websocket_origins=[f"{host}:*" for host in _HOSTS],
        ico_path=str(DIST_DIR / "images" / "favicon.ico"),
    )
    application.add_transform(_Policy)
    http = httpserver.HTTPServer(_Gate(application))
    listener.setblocking(False)
    http.add_sockets([listener])
    BaseServer(ioloop.IOLoop.current(), application, http).start()
    ready()
    try:
        await asyncio.Event().wait()
    finally:
        http.stop()
        for board in boards:
            board.stop()
