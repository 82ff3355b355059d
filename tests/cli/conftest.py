import json
from typing import NamedTuple

import pytest

import xr_mueller
from xr_mueller._cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        return Result(main([str(word) for word in words]), *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def cube():
    return xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70}).compute()


@pytest.fixture(scope="session")
def scan(cube, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "scan.nc"
    cube.to_netcdf(path)
    return path
