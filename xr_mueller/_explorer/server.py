"""The web server of ``xr-mueller view``. It serves one person on this machine, and refuses other web pages."""

import asyncio
import socket
from collections.abc import Callable
from urllib.parse import urlencode

import panel as pn
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from panel.io.application import build_applications
from panel.io.resources import DIST_DIR
from tornado import httpserver, ioloop, routing, web
from tornado.httputil import HTTPHeaders, HTTPMessageDelegate, HTTPServerRequest

from xr_mueller._explorer.app import Dashboard
from xr_mueller._explorer.model import ExplorerModel
from xr_mueller._explorer.page import BROWSER_RESERVE_PX
from xr_mueller._explorer.snippets import DataOrigin

_ALLOWED_HOSTS = ("127.0.0.1", "localhost")
# The browser may load nothing from other servers, and may not show our page inside another one.
_CONTENT_SECURITY_POLICY = (
    "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'"
)


async def serve(
    model: ExplorerModel, origin: DataOrigin, listener: socket.socket, on_ready: Callable[[], None]
) -> None:
    """Serve the explorer until this task is cancelled. Each tab has its own controls, and all share the model."""
    dashboards: set[Dashboard] = set()

    def create_page() -> pn.Column:
        """Create the dashboard of a new tab. Its settings are kept in its address, so that they survive a reload."""
        location = pn.state.location

        def write_address(settings: dict[str, str]) -> None:
            location.search = f"?{urlencode(settings)}" if settings else ""

        settings = {
            name: values[-1].decode(errors="replace") for name, values in pn.state.session_args.items()
        }
        dashboard = Dashboard(model, origin, BROWSER_RESERVE_PX, settings, write_address)
        # A new server at this address would have a new session, which this page does not fit.
        pn.state.curdoc.config.update(reconnect_session=False, notify_connection_status=False)
        dashboards.add(dashboard)

        def on_tab_closed(session_context: object) -> None:
            dashboards.discard(dashboard)
            dashboard.cancel_work()

        pn.state.on_session_destroyed(on_tab_closed)
        return dashboard.layout

    application = BokehTornado(
        build_applications(create_page, title=f"{origin.name} · xr-mueller", location=True),
        extra_websocket_origins=[f"{host}:*" for host in _ALLOWED_HOSTS],
        ico_path=str(DIST_DIR / "images" / "favicon.ico"),
    )
    application.add_transform(_ContentSecurityPolicyTransform)
    http_server = httpserver.HTTPServer(_SameOriginRouter(application))
    listener.setblocking(False)
    http_server.add_sockets([listener])
    BaseServer(ioloop.IOLoop.current(), application, http_server).start()
    on_ready()
    try:
        await asyncio.Event().wait()  # forever
    finally:
        http_server.stop()
        for dashboard in dashboards:
            dashboard.cancel_work()


def _is_same_origin(request: HTTPServerRequest) -> bool:
    """Return whether a request comes from the address bar or from our own page.

    Another web page can reach our port directly, or through a host name of its own that resolves to this machine
    (DNS rebinding). The port in the address is not checked, because a tunnel can change it.
    """
    own_origin = f"http://{request.host}"
    return (
        request.host_name in _ALLOWED_HOSTS
        and request.headers.get("Origin", own_origin) == own_origin
        and request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    )


class _SameOriginRouter(routing.Router):
    """Passes same-origin requests to the application, and refuses all others."""

    def __init__(self, application: web.Application) -> None:
        self._application = application

    def find_handler(self, request: HTTPServerRequest, **options: object) -> HTTPMessageDelegate:
        if _is_same_origin(request):
            return self._application.find_handler(request, **options)
        return self._application.get_handler_delegate(request, _ForbiddenHandler)


class _ForbiddenHandler(web.RequestHandler):
    def prepare(self) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish("xr-mueller takes no requests from other web pages. Paste its address into a new tab.\n")


class _ContentSecurityPolicyTransform(web.OutputTransform):
    """Adds the header Content-Security-Policy to every response."""

    def transform_first_chunk(
        self, status_code: int, headers: HTTPHeaders, chunk: bytes, finishing: bool
    ) -> tuple[int, HTTPHeaders, bytes]:
        headers["Content-Security-Policy"] = _CONTENT_SECURITY_POLICY
        return status_code, headers, chunk
