"""The datasets of an HDF5 file by their paths, also those that only a link leads to."""

import posixpath
from typing import Any

from xr_mueller._core.axes import AXES, name_and_unit
from xr_mueller._core.names import terms
from xr_mueller._errors import MuellerError, MuellerFileNotFoundError
from xr_mueller._fs.path import Place
from xr_mueller._sources.radar import PLANE


def list_datasets(root: Any, place: Place, named: str) -> dict[str, Any]:
    """Each once, and again wherever a link calls it an element or an axis, or lies on the path that is `named`."""
    import h5py

    found: dict[str, Any] = {}
    aliases: dict[str, Any] = {}
    seen, groups, links = {root.id}, [("", root)], list[tuple[str, Any, str]]()

    def take(path: str, node: Any) -> None:
        new = node.id not in seen
        seen.add(node.id)
        if isinstance(node, h5py.Dataset):
            (found if new else aliases)[path] = node
        elif isinstance(node, h5py.Group) and (new or f"{named}/".startswith(f"{path}/")):
            groups.append((path, node))

    # Links wait until all that is stored in its own right has been seen.
    while groups or links:
        if not groups:
            path, group, name = links.pop()
            if (node := _followed(group, name, path, place, named)) is not None:
                take(path, node)
            continue
        folder, group = groups.pop()
        for name in group:
            path = posixpath.join(folder, name if isinstance(name, str) else name.decode(errors="replace"))
            if group.get(name, getlink=True, getclass=True) is h5py.HardLink:
                take(path, group[name])
            else:
                links.append((path, group, name))
    return dict(sorted((found | _telling(aliases, found, named)).items()))


def _matters(path: str, named: str) -> bool:
    name = posixpath.basename(path)
    return bool(terms([name]) or PLANE.fullmatch(name.lower())) or _is_named(path, named)


def _is_named(path: str, named: str) -> bool:
    return bool(named) and (f"/{path}".endswith(f"/{named}") or f"{path}/".startswith(f"{named}/"))


def _followed(group: Any, name: str, path: str, place: Place, named: str) -> Any:
    """What a link leads to; None if that is nothing, and does not matter."""
    link = group.get(name, getlink=True)
    file = getattr(link, "filename", "")
    error_type = MuellerError
    try:
        if place.local or not file:
            return group[name]
        problem = f"another file, {file!r}, which cannot be reached by URL. Copy both to a disk"
    except (KeyError, OSError, RuntimeError):
        problem = f"{f'{file}:{link.path}'.lstrip(':')!r}, which is missing. Restore it"
        if file:
            error_type = MuellerFileNotFoundError
    if _matters(path, named):
        raise error_type(f"{path!r} of {place.name!r} is a link to {problem}.")
    return None


def _telling(aliases: dict[str, Any], found: dict[str, Any], named: str) -> dict[str, Any]:
    """The second names that say something new. A copy of a whole set of elements would only look like a rival."""
    sets: dict[str, dict[Any, Any]] = {}
    for path, term in terms(every := found | aliases).items():
        sets.setdefault(term.element.prefix, {})[term.place] = path
    own = {
        frozenset((k, every[p].id) for k, p in each.items())
        for each in sets.values()
        if set(each.values()) <= found.keys()
    }
    rivals: set[str] = set()
    for each in (each for each in sets.values() if set(each.values()) <= aliases.keys()):
        if (key := frozenset((k, every[p].id) for k, p in each.items())) in own:
            rivals.update(each.values())
        own.add(key)
    return {
        path: node
        for path, node in aliases.items()
        if _is_named(path, named)
        or name_and_unit(posixpath.basename(path))[0] in AXES
        or node.dtype.kind in "SO"
        or (_matters(path, "") and (path not in rivals or named))
    }
