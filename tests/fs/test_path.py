"""`FsPath` on remote storage."""

import logging
import uuid

import pytest

from tests.fs import servers
from xr_mueller._fs.path import FsPath


def test_removing_a_remote_folder_with_brackets_leaves_its_neighbour():
    root = FsPath.from_path(f"memory://{uuid.uuid4().hex}")
    for name in ("T[K]/c/0", "TK/c/0"):
        root.write_child(name, b"chunk")
    (root / "T[K]/c").remove_tree()
    assert root.list_files() == ["TK/c/0"]


@pytest.mark.slow
def test_a_download_is_logged_once_and_a_local_file_never(tmp_path, caplog):
    caplog.set_level(logging.INFO, logger="xr_mueller")
    (tmp_path / "a.bin").write_bytes(b"content")
    FsPath.from_path(tmp_path / "a.bin").local_copy()
    with servers.web(tmp_path) as web:
        path = FsPath.from_path(f"{web.url}/a.bin")
        copy = path.local_copy()
        assert path.local_copy() == copy
    assert copy.read_bytes() == b"content"
    ((logger_name, level, message),) = caplog.record_tuples
    assert (logger_name, level) == ("xr_mueller", logging.INFO)
    assert message.startswith(f"Downloading '{web.url}/a.bin' to the temporary file ")
