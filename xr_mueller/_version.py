"""The version of the package, and a digest of its source code."""

import hashlib
from functools import cache
from importlib import metadata
from pathlib import Path

try:
    # A build from git has the commit in its version, such as "0.1.1.dev412+g1a2b3c4".
    __version__ = metadata.version("xr-mueller")
except metadata.PackageNotFoundError:  # the folder is on the path, but was never installed
    __version__ = "0+unknown"


@cache
def hash_source_code() -> str:
    """Return a short digest of all modules of the package.

    The version alone does not identify the code. An editable install keeps its version after `git pull`, and
    all builds without git have the same one. So resuming and the check of a cluster compare this digest too.
    """
    package = Path(__file__).parent
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if "/." not in f"/{name}":  # editors and macOS leave hidden copies
            digest.update(name.encode())
            digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))  # git on Windows writes CRLF
    return digest.hexdigest()[:12]
