"""What a run logs, and when it resumes."""

import logging
import re

import pytest

from tests.pipeline.checks import FRAMES, assert_filtered, frames, touched
from xr_mueller import MuellerError, MuellerWarning, filter_store
from xr_mueller._pipeline import run
from xr_mueller._pipeline.blocks import CheckpointFolder


def interrupt(scan, out):
    """Leave a staging folder with the checkpoints of two of the three blocks."""
    add, added = CheckpointFolder.add, []

    def add_two(self, checkpoint):
        if len(added) == 2:
            raise MuellerError("stopped")
        added.append(add(self, checkpoint))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CheckpointFolder, "add", add_two)
        with pytest.raises(MuellerError, match="stopped"):
            filter_store(scan, out, chunks=FRAMES, workers=1)


def test_the_log_tells_each_stage(scan, out, caplog):
    interrupt(scan, out)
    with caplog.at_level(logging.INFO, "xr_mueller"):
        filter_store(scan, out, chunks=FRAMES, workers=1)
    stages = r"Opening .*scan\.zarr.*1 local thread.*Planned .*out\.zarr.*Resuming.*Writing \(blocks: \d+.*Committing"
    assert re.search(stages, caplog.text, re.DOTALL)


def test_nothing_is_logged_above_info(scan, out, caplog):
    filter_store(scan, out)
    assert [record for record in caplog.records if record.name == "xr_mueller"] == []


@pytest.mark.parametrize(
    ("name", "other"), [("__version__", "0.0.1"), ("hash_source_code", lambda: "other code")]
)
def test_other_code_does_not_resume(scan, out, monkeypatch, name, other):
    interrupt(scan, out)
    monkeypatch.setattr(run, name, other)
    with pytest.warns(MuellerWarning, match="another version"), touched() as seen:
        counts = filter_store(scan, out, chunks=FRAMES, workers=1)
    assert frames(seen["read"]) == [0, 1, 2]
    assert_filtered(out, counts)
