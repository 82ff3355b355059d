"""Check that each variable of a Zarr target can have a folder of its own name.

Where the target's disk cannot hold the names, the run is refused. Elsewhere it only warns, because the store is
valid there, but would be damaged by a copy to Windows or to a Mac.
"""

from collections.abc import Collection

from xr_mueller._errors import MuellerError, warn
from xr_mueller._fs import local
from xr_mueller._fs.names import explain_windows_refusal, fold_name
from xr_mueller._fs.path import ZARR_METADATA_FILES, FsPath

_RENAME_HINT = "Write NetCDF, or open the source in Python, rename the variable, and pass the Dataset."


def check_array_names(
    names: Collection[str], existing_names: Collection[str], target: FsPath, probe: FsPath
) -> None:
    """Raise or warn if a name is forbidden on Windows, or differs from another name only in letter case.

    `existing_names` are those that the target keeps, in an append. `probe` is an unused path on the target's disk.
    """
    name_by_key = {fold_name(name): name for name in (*ZARR_METADATA_FILES, *existing_names)}
    for name in names:
        if name in existing_names:
            continue
        refusal = explain_windows_refusal(name)
        if refusal is not None:
            problem = f"the variable {name!r} needs a folder of that name, and {refusal}"
            _report(problem, target, "Windows", is_fatal=local.IS_WINDOWS and target.is_local)

        other = name_by_key.setdefault(fold_name(name), name)
        if other != name:
            problem = f"{other!r} and {name!r} would share one folder, and one would get the other's values"
            _report(problem, target, "Windows or a Mac", is_fatal=_share_a_folder(other, name, probe))


def _report(problem: str, target: FsPath, systems: str, *, is_fatal: bool) -> None:
    if is_fatal:
        raise MuellerError(f"Cannot write {target.quoted_name} on this disk: {problem}. {_RENAME_HINT}")
    warn(f"Do not copy {target.quoted_name} to {systems}: there, {problem}. {_RENAME_HINT}")


def _share_a_folder(name: str, other_name: str, probe: FsPath) -> bool:
    """Return True if the disk takes two names as one. That depends on the disk, and not on the system."""
    if not probe.has_directories:
        return False
    try:
        (probe / name).makedirs()
        return (probe / other_name).exists()
    finally:
        probe.remove_tree()
