"""The password and the query of a URL are in nothing that is shown or stored."""

import logging
import pickle
import socket
import traceback

import numpy as np
import pytest

from tests.fs import servers
from tests.io.stores import cube
from tests.pipeline.checks import load, snapshot
from xr_mueller import MuellerError, filter_store, open_mueller
from xr_mueller._cli import main
from xr_mueller._errors import logger, redact
from xr_mueller._fs.path import FsPath

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

SECRET = "hunter" + "2"  # so that no line of a traceback has it
FORMS = [
    "http://lab:{secret}@{host}/{name}",
    "http://{secret}@{host}/{name}",
    "http://{host}/{name}?v=1&sig={secret}",
]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://KEY:se/cr+et@bucket/a.zarr", "s3://***@bucket/a.zarr"),
        ("sftp://me:p w'd@ss@host/a.nc is gone", "sftp://***@host/a.nc is gone"),
        ("HTTPS://me:123abc@host:8/a?x#y", "HTTPS://***@host:8/a?***"),
        ("abfs://box@lab.net/a.zarr?sv=1&sig=2", "abfs://box@lab.net/a.zarr?***"),
        ("zip://a::http://h/a.zip?t=1::b", "zip://a::http://h/a.zip?***::b"),
        ("'http://a:b@h/x' and 'http://h/y?t'", "'http://***@h/x' and 'http://h/y?***'"),
    ],
)
def test_what_is_hidden(text, expected):
    assert redact(text) == redact(expected) == expected


@pytest.mark.parametrize(
    "text",
    [
        "run:1@300K.nc",
        "http://host:8080/me@lab/a.nc",
        "s3://lab/t?/a.zarr",
        "file://C:/me@lab",
        "zip://a::me@b.zip",
    ],
)
def test_what_is_no_secret(text):
    assert redact(text) == text


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, logger="xr_mueller")
    return caplog


@pytest.mark.parametrize("form", FORMS)
def test_no_log_record_tells(log, form):
    url = form.format(secret=SECRET, host="host", name="100%.nc")
    logger.info(f"Reading {url}")
    logger.info("Reading %s", url)
    logging.getLogger("xr_mueller").info("Reading %(url)s", {"url": url})
    assert log.messages == [f"Reading {redact(url)}"] * 3
    assert SECRET not in str([vars(record) for record in log.records])


def test_nor_does_a_logged_exception_or_a_wrong_format(log):
    url = f"ftp://lab:{SECRET}@host/a.nc"
    try:
        raise OSError(f"{url} is gone")
    except OSError:
        logger.info("Cannot read", exc_info=True, stack_info=True)
    logger.info("Reading %d", url)
    assert "OSError: ftp://***@host/a.nc is gone" in log.text
    assert "Reading %d ('ftp://***@host/a.nc',)" in log.text
    assert SECRET not in str([vars(record) for record in log.records])


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("xr_mueller._fs.retry.FIRST_RETRY_DELAY_S", 0)
    (tmp_path / "www/two").mkdir(parents=True)
    cube().to_zarr("www/a.zarr")
    for name in ("a.npy", "two/a.npy"):
        np.save(f"www/{name}", cube().M)
    (tmp_path / "www/bad.csv").write_text("m11,m12\n1,x\n")
    with servers.web(tmp_path / "www") as server:
        server.at = lambda form, name: form.format(
            secret=SECRET, host=server.url.partition("//")[2], name=name
        )
        yield server


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "status"), [("absent.zarr", None), ("bad.csv", None), ("a.npy", 403), ("a.zarr", 503)]
)
def test_no_error_tells(server, form, name, status, capsys):
    url, server.interfere = server.at(form, name), lambda method, path: status
    for call in (
        lambda: open_mueller(url),
        lambda: filter_store(url, "out.zarr"),
        lambda: filter_store(cube(), url),
    ):
        with pytest.raises(MuellerError, match=name) as caught:
            call()
        assert SECRET not in "".join(traceback.format_exception(caught.value)) + repr(caught.value)
        assert SECRET.encode() not in pickle.dumps(caught.value)
    for words in (["check", url], ["convert", url, "a.nc"], ["check", "a.nc", "--tol", url], [url]):
        assert main(words) > 0
    assert SECRET not in str(capsys.readouterr())


@pytest.mark.parametrize(
    "url", ["nonsense://a:{}@h/a", "s3://a:{}@ /a*.zarr", "zip://a::memory://b:{}@c.zip"]
)
def test_nor_does_a_url_that_cannot_be_used(url):
    with socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{closed_port.getsockname()[1]}"
        options = {"anon": True, "endpoint_url": endpoint} if url.startswith("s3") else None
        with pytest.raises(MuellerError) as caught:
            open_mueller(url.format(SECRET), storage_options=options)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_no_result_tells(server, form, tmp_path, capsys):
    import matplotlib

    url, pair = server.at(form, "a.zarr"), [server.at(form, name) for name in ("a.npy", "two/a.npy")]
    asked = []
    server.interfere = lambda method, path: asked.append(path)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert main(["check", url, "--plot", "page.svg", "--progress"]) == 0
    assert "a.zarr" in (tmp_path / "page.svg").read_text()
    assert all(SECRET in path for path in asked) == ("sig" in form)
    assert main(["filter", *pair, "out.zarr", "--progress", "--compression", "none"]) == 0
    assert main(["filter", url, f"memory://a:{SECRET}@b/{len(form)}/out.zarr", "--json", "--overwrite"]) == 0
    assert main(["convert", url, f"memory://a:{SECRET}@b/{len(form)}/out.zarr", "--overwrite"]) == 0
    ds = open_mueller(url)
    assert SECRET not in f"{capsys.readouterr()} {ds.encoding} {ds} {load('out.zarr').file.values}"
    server.interfere = lambda method, path: "/M/c/" in path and 403
    assert main(["filter", url, "stopped.zarr"]) == 1
    assert SECRET not in f"{capsys.readouterr()} {snapshot(tmp_path)}"


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_no_logged_retry_or_download_tells(server, log, form):
    path = FsPath.from_path(server.at(form, "a.npy"))
    statuses = [503]
    server.interfere = lambda method, path: statuses and statuses.pop()
    path.local_copy()
    assert [message.split()[0] for message in log.messages] == ["Downloading", "Retrying"]
    assert SECRET not in str([vars(record) for record in log.records])
