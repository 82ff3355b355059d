"""A request is repeated after a transient error, and each retry is logged."""

import logging
import re

import pytest

from tests.fs import servers
from xr_mueller._fs import retry
from xr_mueller._fs.path import FsPath


@pytest.fixture(autouse=True)
def _short_delays_and_a_log(monkeypatch, caplog):
    monkeypatch.setattr(retry, "FIRST_RETRY_DELAY_S", 0.02)
    caplog.set_level(logging.INFO, logger="xr_mueller")


@pytest.fixture
def web(tmp_path):
    (tmp_path / "a.bin").write_bytes(b"content")
    with servers.web(tmp_path) as server:
        yield server


def fail_next_requests(server, *statuses):
    remaining = list(statuses)
    server.interfere = lambda method, path: remaining and remaining.pop(0)


def failing_request(error, attempts):
    def request():
        attempts.append(error)
        raise error

    return request


@pytest.mark.slow
def test_each_retry_is_logged_with_the_request_the_reason_and_the_delay(web, caplog):
    url = f"{web.url}/a.bin"
    fail_next_requests(web, 503, 429)
    assert FsPath.from_path(url).read_bytes() == b"content"
    assert [(record.name, record.levelname) for record in caplog.records] == [("xr_mueller", "INFO")] * 2
    first, second = caplog.messages
    failed = f"of 5 to read '{re.escape(url)}' failed"
    assert re.match(rf"Retrying in 0\.0[23] s, because attempt 1 {failed}: .*503", first)
    assert re.match(rf"Retrying in 0\.0[45] s, because attempt 2 {failed}: .*429", second)


@pytest.mark.slow
def test_the_retry_of_a_read_from_an_open_file_names_the_file(web, caplog):
    with FsPath.from_path(f"{web.url}/a.bin").open(cache_type="none") as file:
        file.seek(3)
        fail_next_requests(web, 503)
        assert file.read(2) == b"te"
    (message,) = caplog.messages
    assert f"to read '{web.url}/a.bin' failed" in message


@pytest.mark.slow
def test_a_missing_file_is_neither_retried_nor_logged(web, caplog):
    assert not FsPath.from_path(f"{web.url}/absent.bin").exists()
    assert not caplog.records


def test_the_last_failure_is_raised_and_not_logged(caplog):
    attempts = []
    with pytest.raises(TimeoutError):
        retry.with_retries(failing_request(TimeoutError(), attempts), "read 'a'")
    assert len(attempts) == retry.MAX_ATTEMPTS
    assert len(caplog.records) == retry.MAX_ATTEMPTS - 1


def test_after_the_deadline_there_is_only_one_retry(monkeypatch):
    monkeypatch.setattr(retry, "RETRY_DEADLINE_S", -1)
    attempts = []
    with pytest.raises(TimeoutError):
        retry.with_retries(failing_request(TimeoutError(), attempts), "read 'a'")
    assert len(attempts) == 2


def test_a_password_without_a_scheme_is_not_logged(caplog):
    error = ConnectionError("cannot reach lab:hunter2@bucket/a")
    with pytest.raises(ConnectionError):
        retry.with_retries(failing_request(error, []), "read 's3://***@bucket/a'")
    assert "cannot reach ***@bucket/a" in caplog.text
    assert "hunter2" not in caplog.text
