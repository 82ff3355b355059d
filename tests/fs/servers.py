"""Servers on loopback that can be made to fail.

`server.interfere(method, path)` sees each request, with its query. It may wait, and may return a status,
(status, body) or a Response to answer in the server's place. Those for FTP and SFTP are in `folder_servers`.
"""

import logging
import os
import threading
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from werkzeug.serving import make_server
from werkzeug.utils import send_file
from werkzeug.wrappers import Request, Response

_CODES = {403: "AccessDenied", 404: "NoSuchKey", 500: "InternalError", 503: "ServiceUnavailable"}


@contextmanager
def _served(application):
    server = SimpleNamespace(interfere=None)

    def front(environ, start_response):
        request = Request(environ)
        answer = server.interfere and server.interfere(request.method, request.full_path.rstrip("?"))
        if not answer:
            return application(environ, start_response)
        request.get_data()
        if isinstance(answer, Response):
            return answer(environ, start_response)
        if isinstance(answer, int):
            answer = (
                answer,
                f"<Error><Code>{_CODES.get(answer)}</Code><Message>status {answer}</Message></Error>",
            )
        return Response(answer[1], answer[0])(environ, start_response)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, front, threaded=True)
    server.url = f"http://127.0.0.1:{http.server_port}"
    threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        http.shutdown()
        http.server_close()


def web(folder, *, ranges=True, listings=True, lengths=True, login=None):
    @Request.application
    def application(request):
        given = request.authorization
        if login and not (given and f"{given.username}:{given.password}" == login):
            return Response(status=401)
        path = Path(folder, request.path.lstrip("/"))
        if path.is_file() and not lengths:
            return Response(iter([path.read_bytes()]), mimetype="application/octet-stream")
        if path.is_file():
            return send_file(path, request.environ, "application/octet-stream", conditional=ranges)
        if path.is_dir() and listings:
            links = "".join(
                f'<a href="{quote(child.name)}{"/" * child.is_dir()}">.</a>' for child in path.iterdir()
            )
            return Response(f'<a href="../">up</a><a href="?C=N;O=D">sort</a>{links}', mimetype="text/html")
        return Response(status=404)

    return _served(application)


@contextmanager
def s3():
    """Its `options` switch off the retries of botocore, so that only ours are at work."""
    from moto.server import DomainDispatcherApplication, create_backend_app

    with pytest.MonkeyPatch.context() as patch:
        for name in [
            name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")
        ]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        with _served(DomainDispatcherApplication(create_backend_app)) as server:
            settings = {"retries": {"max_attempts": 0}}
            server.options = {
                "key": "dummy",
                "secret": "dummy",
                "endpoint_url": server.url,
                "config_kwargs": settings,
            }
            yield server
