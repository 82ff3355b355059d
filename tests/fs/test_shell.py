import pytest

from tests.systems import split_command
from xr_mueller._fs.shell import format_command

WORDS = [
    "my scan.nc",
    "R&D",
    "scan/{g}_{a}.png",
    "D:\\my data\\",
    '{"key": "a&b"}',
    "(1)^2",
    "Müller's",
    "a,b",
    "",
]


def test_the_shell_of_this_system_gives_back_the_words():
    assert split_command(format_command(WORDS)) == WORDS


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        ("D:\\data\\scan.nc", "D:\\data\\scan.nc"),
        ("--noise=0.01", "--noise=0.01"),
        ("R&D\\*.nc", '"R&D\\*.nc"'),
        ("D:\\my data\\", '"D:\\my data\\\\"'),
        ('{"anon": true}', '"{""anon"": true}"'),
    ],
)
def test_windows_gets_double_quotes(monkeypatch, word, quoted):
    monkeypatch.setattr("xr_mueller._fs.local.IS_WINDOWS", True)
    assert format_command(["check", word]) == f"check {quoted}"
