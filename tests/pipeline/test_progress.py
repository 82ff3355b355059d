import os
import re
import sys

import pytest

from tests.io.stores import cube
from tests.pipeline.checks import compute
from xr_mueller import filter_store

RATE_AND_TIME_LEFT = r"100%.*\[\d\d:\d\d<\d\d:\d\d, +[\d.]+.?B/s\]"


def test_a_log_gets_no_bar_unless_it_is_asked_for(scan, out, capfd):
    filter_store(scan, out)
    assert capfd.readouterr() == ("", "")
    filter_store(scan, out, overwrite=True, progress=True)
    assert re.search(RATE_AND_TIME_LEFT, capfd.readouterr().err)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar(scan, out, monkeypatch):
    import termios

    screen, line = os.openpty()
    termios.tcsetwinsize(line, (24, 100))
    with open(line, "w", encoding="utf-8") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        filter_store(scan, out)
        print("end", file=terminal, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert re.search(RATE_AND_TIME_LEFT, shown.decode())


@pytest.mark.slow
def test_jupyter_gets_a_bar(scan, out):
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import run_kernel

    shown = []
    code = f"import xr_mueller; xr_mueller.filter_store({str(scan)!r}, {str(out)!r})"
    with run_kernel() as kernel:
        kernel.execute_interactive(code, output_hook=shown.append, timeout=120)
    assert re.search(r"\d\d:\d\d<.*B/s", str([message["content"] for message in shown]))


def test_compute_on_threads(capfd):
    (total,) = compute(cube().M.chunk(t=1).count(), workers=2, progress=True)
    assert total == cube().M.count()
    assert "100%" in capfd.readouterr().err
