"""Mistakes, signals, pipes and terminals."""

import io
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from xr_mueller._cli import main

COMMAND = [sys.executable, "-m", "xr_mueller"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("chek SCAN", 2, "Start with 'demo', 'check'"),
        ("check", 2, "SOURCE"),
        ("filter SCAN", 2, "TARGET"),
        ("demo a b", 2, "'b'"),
        ("check SCAN --tolerance 1", 2, "closest is --tol"),
        ("check SCAN -x", 2, "'-x'"),
        ("check SCAN --tol", 2, "--tol"),
        ("check SCAN --tol nan", 2, "from 0 up"),
        ("check SCAN --tol -1e-3", 2, "from 0 up"),
        ("check SCAN --noise 1%", 2, "such as 0.01"),
        ("check SCAN --tol 1 --noise 1", 2, "not allowed with"),
        ("check SCAN --method qr", 2, "cholesky"),
        ("check SCAN --workers 0", 2, "above 0"),
        ("check SCAN --chunks 512", 2, "y=512"),
        ("check SCAN --storage-options anon", 2, "KEY=VALUE"),
        ("filter SCAN out.zarr --repair nerest", 2, "nearest"),
        ("check nothing.nc", 1, "does not exist"),
        ("check .", 1, "'.'"),
        ("check SCAN --by time", 1, "Choose among 'wavelength'"),
        ("check SCAN --var M", 1, "mueller_matrix"),
        ("check SCAN --dims y,x", 1, "4 × 4"),
        ("check SCAN --chunks z=5", 1, "'z'"),
        ("check SCAN --plot page.tif", 1, "'.png'"),
        ("check SCAN --plot no/page.png", 1, "no folder 'no'"),
        ("filter SCAN SCAN --overwrite", 1, "source"),
        ("filter SCAN out.zarr --add colour", 1, "'margin' or 'eigenvalues'"),
        ("demo SCAN", 1, "Cannot make the folder"),
    ],
)
def test_a_mistake_is_one_line(run, scan, line, status, words):
    result = run(*(scan if word == "SCAN" else word for word in line.split()))
    assert (result.status, result.out) == (status, "")
    (message,) = result.err.splitlines()
    assert message.startswith("xr-mueller: error: ")
    assert words in message
    assert not list(Path().iterdir())


def test_version_and_help(run):
    assert run("--version") == (0, f"xr-mueller {xr_mueller.__version__}\n", "")
    assert run() == run("--help")
    assert "convert" in run().out


def test_a_plot_without_matplotlib_is_refused_before_the_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in run("check", "not even opened", "--plot", "page.png").err


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_a_terminal_without_unicode(tmp_path, monkeypatch, encoding):
    data = xr.DataArray([np.eye(4)], {"sample": ["試\x1b[2J"]}, ("sample", "i", "j"))
    data.to_netcdf(path := tmp_path / "a.nc")
    terminal = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    assert main(["check", str(path), "--by", "sample"]) == 0
    assert main(["check", str(path), "--dims", "sample,i"]) == 1
    text = terminal.buffer.getvalue().decode(encoding)
    assert r"\u8a66\x1b[2J" in text
    assert ("4 × 4" if encoding == "cp1252" else "4 x 4") in text


@pytest.mark.slow
@posix
def test_a_closed_pipe_is_silent():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        result = subprocess.run([*COMMAND, "--help"], stdout=pipe, stderr=subprocess.PIPE, check=False)
    assert (result.returncode, result.stderr) == (141, b"")


@pytest.mark.slow
@posix
def test_ctrl_c_is_one_line(scan, tmp_path):
    words = [*COMMAND, "filter", scan, tmp_path / "out.zarr", "--chunks", "wavelength=1,y=1", "--progress"]

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(words, stderr=subprocess.PIPE, preexec_fn=as_in_a_terminal) as process:
        seen = b""
        while b"%|" not in seen and (more := process.stderr.read1()):
            seen += more
        process.send_signal(signal.SIGINT)
        err = process.stderr.read().decode()
    assert process.returncode == 130
    assert err.splitlines()[-1].endswith(
        "xr-mueller: interrupted. Run the same command again to complete it."
    )
    assert "Traceback" not in err
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    "words", ["check a.nc", "filter a.nc b.zarr", "convert a.nc b.nc", "export a.nc b.csv"]
)
def test_verbose_logs_on_standard_error_and_changes_nothing_else(run, cube, words):
    cube.to_netcdf("a.nc")
    words = [*words.split(), *([] if words.startswith("check") else ["--overwrite"])]
    verbose, quiet = run(*words, "--verbose"), run(*words)
    assert (verbose.status, verbose.out, quiet.err) == (0, quiet.out, "")
    assert re.search(r"(?m)^xr-mueller: \d\d:\d\d:\d\d Opening a\.nc", verbose.err)
