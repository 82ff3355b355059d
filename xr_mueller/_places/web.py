"""Web addresses, whose query belongs to every file below them, and the pages that list a folder."""

import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote


def extended(url: str, more: str) -> str:
    """
    >>> extended("https://host/scan/?key=1", "/M")
    'https://host/scan/M?key=1'
    """
    path, mark, query = url.partition("?")
    return path.rstrip("/") + more + mark + query


def basename(url: str) -> str:
    return unquote(url.partition("?")[0].rstrip("/").rpartition("/")[2])


def entries(url: str, links: Iterable[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """What lies in a folder, from the links that fsspec finds on its page. Others sort it, or lead elsewhere."""
    home, _, query = url.partition("?")
    found = {}
    for link in links:
        relative = link["name"].replace(f"?{query}/", "/").removeprefix(home)
        name = re.split("[?#]", relative)[0].strip("/").removeprefix("./")
        if name.strip(".") and "/" not in name:
            found[unquote(name)] = link
    return found
