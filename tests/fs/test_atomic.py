"""Syncing on each system."""

import errno
import os
import sys
from types import SimpleNamespace

import pytest

from xr_mueller._fs import atomic

F_FULLFSYNC = 51  # from <sys/fcntl.h> of macOS


@pytest.fixture
def mac(monkeypatch):
    """Records each request to sync. The plain `fsync` of macOS leaves the data in the cache of the drive."""
    mac = SimpleNamespace(requests=[], has_full_sync=True)

    def fcntl(descriptor, command):
        assert command == F_FULLFSYNC
        if not mac.has_full_sync:
            raise OSError(errno.ENOTSUP, "Operation not supported")
        mac.requests.append("full")

    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC=F_FULLFSYNC))
    monkeypatch.setattr(os, "fsync", lambda descriptor: mac.requests.append("plain"))
    return mac


@pytest.mark.parametrize(("has_full_sync", "expected"), [(True, "full"), (False, "plain")])
def test_a_file_gets_a_full_sync_where_the_disk_has_one(tmp_path, mac, has_full_sync, expected):
    mac.has_full_sync = has_full_sync
    atomic.atomic_write(str(tmp_path), "run.json", b"{}", atomic.fsync)
    assert mac.requests == [expected]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot open a folder")
def test_a_tree_gets_one_full_sync_after_all_its_files(tmp_path, mac):
    for name in "abc":
        (tmp_path / name).touch()
    atomic.sync_tree(str(tmp_path))
    assert mac.requests == ["plain", "plain", "plain", "full"]


def test_syncing_changes_no_file(tmp_path):
    """To the text mode of Windows, the byte 0x1A marks the end of a file."""
    for last_byte in range(256):
        (tmp_path / str(last_byte)).write_bytes(bytes([1, 13, 10, last_byte]))
    atomic.sync_tree(str(tmp_path))
    assert all(path.read_bytes() == bytes([1, 13, 10, int(path.name)]) for path in tmp_path.iterdir())
