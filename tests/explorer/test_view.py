"""The command, and whom its server answers."""

import http.client
import os
import socket
import subprocess
import sys
import time
from urllib.parse import urlsplit

import psutil
import pytest

from tests.explorer.using import viewing
from tests.fs import servers
from xr_mueller._cli import main

pytestmark = pytest.mark.slow

signals = pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process there")
SOCKET = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


@pytest.fixture
def scan(cube, tmp_path):
    cube.to_netcdf(tmp_path / "scan.nc")
    return tmp_path / "scan.nc"


def answer(port, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=100)
    try:
        connection.request("GET", path, headers=headers)
        return connection.getresponse()
    finally:
        connection.close()


@signals
def test_it_listens_on_loopback_opens_a_browser_and_refuses_other_pages(scan, tmp_path):
    (tmp_path / "browser").write_text(
        f'#!/bin/sh\nprintf %s "$1" > "{tmp_path}/new" && mv "{tmp_path}/new" "{tmp_path}/opened"'
    )
    (tmp_path / "browser").chmod(0o755)
    wide_open = {"BROWSER": str(tmp_path / "browser"), "BOKEH_ALLOW_WS_ORIGIN": "*"}
    with viewing(scan, env=os.environ | wide_open) as process:
        port = urlsplit(process.address).port
        listening = [
            each.laddr for each in psutil.Process(process.pid).net_connections() if each.status == "LISTEN"
        ]
        assert listening == [("127.0.0.1", port)]

        page = answer(port, "/")
        assert page.status == 200
        assert "frame-ancestors 'none'" in page.headers["Content-Security-Policy"]
        assert answer(port, "/favicon.ico", Host="localhost:9000").status == 200  # through a tunnel
        for path in ("/", "/ws", "/autoload.js?bokeh-autoload-element=a", "/static/js/bokeh.min.js"):
            for headers in (
                {"Origin": "http://other.example"},
                {"Origin": f"http://127.0.0.1:{port + 1}"},
                {"Origin": "null"},
                {"Sec-Fetch-Site": "cross-site"},
                {"Sec-Fetch-Site": "same-site"},
                {"Host": f"other.example:{port}", "Origin": f"http://other.example:{port}"},
            ):
                assert answer(port, path, **headers, **(SOCKET if path == "/ws" else {})).status == 403
        while not (tmp_path / "opened").exists():
            time.sleep(0.05)
        assert (tmp_path / "opened").read_text() == process.address


@signals
def test_it_takes_the_port_and_ends_cleanly_while_it_starts(scan):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with viewing(scan, "--port", port, "--no-browser") as process:
        assert process.address == f"http://127.0.0.1:{port}/"
        socket.create_connection(("127.0.0.1", port)).close()
        time.sleep(0.3)


@signals
def test_a_read_that_hangs_holds_up_neither_the_page_nor_the_end(cube, tmp_path):
    cube.to_zarr(
        tmp_path / "scan.zarr", zarr_format=2, encoding={"mueller_matrix": {"chunks": (3, 60, 70, 4, 4)}}
    )
    (chunk := tmp_path / "scan.zarr/mueller_matrix/0.0.0.0.0").unlink()
    os.mkfifo(chunk)
    with viewing(tmp_path / "scan.zarr", "--no-browser") as process:
        assert answer(urlsplit(process.address).port, "/").status == 200
        pipe = os.open(chunk, os.O_WRONLY)  # returns once the chunk is being read
    os.close(pipe)


@signals
def test_an_end_amid_compiling_leaves_no_copy_of_a_remote_file(scan, tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    env = os.environ | {"TMPDIR": str(temporary), "XR_MUELLER_CACHE": ""}
    with (
        servers.web(tmp_path) as web,
        viewing(f"{web.url}/scan.nc", "--no-browser", "--over", "x", env=env) as process,
    ):
        assert answer(urlsplit(process.address).port, "/").status == 200
        assert list(temporary.glob("*/copy"))
    assert not list(temporary.glob("*/copy"))


def test_what_is_wrong_is_told_before_an_address(scan, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for words, status, message in [
            ([scan, "--port", taken.getsockname()[1]], 1, "it is in use. Give another --port"),
            ([scan, "--port", "70000"], 2, "is no port"),
            ([scan, "--over", "z"], 1, "among 'wavelength', 'y' and 'x'"),
            ([scan.with_name("absent.nc")], 1, "absent.nc"),
        ]:
            assert main(["view", *map(str, words), "--no-browser"]) == status
            out, err = capsys.readouterr()
            assert (out, message in err) == ("", True), err


def test_without_the_extra_the_error_says_what_to_install(scan):
    code = f"""if True:
        import sys
        import xr_mueller
        from xr_mueller._cli import main
        assert "panel" not in sys.modules and "bokeh" not in sys.modules
        sys.modules["panel"] = None
        assert main(["view", {str(scan)!r}]) == 1
        xr_mueller.phantom().mueller.explore()
    """
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.splitlines()
    for line in (lines[0], lines[-1]):
        assert "The explorer needs 'panel'. Install the extra 'explore'" in line
