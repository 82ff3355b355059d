"""The code at the foot of the explorer's page. Each snippet runs as it is copied."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields
from typing import NamedTuple

from xr_mueller._core.formatting import format_source_name
from xr_mueller._errors import REDACTED, redact
from xr_mueller._explorer.compute import ViewRequest
from xr_mueller._explorer.model import AS_GIVEN, AS_STORED, NO_TEST, ExplorerModel, VerdictSettings
from xr_mueller._fs.shell import format_command
from xr_mueller._io.options import READ_OPTION_NAMES
from xr_mueller._io.selection import format_by_dim
from xr_mueller._math.realizability import DEFAULT_METHOD
from xr_mueller._ops.tolerance import AUTO_NOISE
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.recipe import STATUS

_EXAMPLE_TARGET = "clean.zarr"
_TEMPORARY_MASK = 'folder + "/mask.zarr"'
_OPTIONS_SET_BY_CONTROLS = ("method", "tol", "noise", "partial", "complete")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_COUNT_FLAGS = (
    'flags = {"physical": [1], "nonphysical": [2, 4], "no_data": [3], "repaired": [4]}\n'
    "print({name: int(status.isin(values).sum()) for name, values in flags.items()})"
)


class DataOrigin(NamedTuple):
    """Where the data came from. The page names it, and shows the code that would filter it."""

    options: FilterOptions  # with which `filter_store` would get these matrices from the source
    paths: Sequence[str] = ()  # empty for an xarray object
    storage_options: Mapping[str, object] | None = None  # for fsspec
    code: Mapping[str, str] = {}  # for "obj", "tol" and "noise": the user's own expression, where it is known

    @property
    def name(self) -> str:
        return format_source_name(self.paths) if self.paths else ""


class Snippet(NamedTuple):
    title: str
    code: str


class _CodeKeywords(NamedTuple):
    """The keywords of `filter_store` that the code on the page needs, grouped by the step that takes them."""

    opening: dict[str, object]  # `open_mueller` takes these too
    pipeline_only: dict[str, object]  # only `filter_store` takes these, such as `instrument`
    completion: dict[str, object]  # `complete`, if it is set
    test: dict[str, object]  # the accessor's `filter` takes these too

    def merge(self) -> dict[str, object]:
        return self.opening | self.pipeline_only | self.completion | self.test

    @property
    def needs_pipeline(self) -> bool:
        """Whether the accessor's methods cannot do the work."""
        return bool(self.pipeline_only) or self.test.get("noise") is AUTO_NOISE


class _Expression(str):
    """A value that appears in code as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def list_snippets(origin: DataOrigin, model: ExplorerModel, request: ViewRequest) -> list[Snippet]:
    """Return code that gives the counts of a request, and code that filters the data with its settings."""
    settings = request.settings
    if settings.mode == NO_TEST:
        return []
    keywords = _collect_keywords(origin, settings, model.given_keyword)
    indexers: dict[Hashable, object] = {**request.fixed_index}
    indexers |= {
        dim: _Expression(f"slice({span.start}, {span.stop})") for dim, span in request.window.items()
    }
    isel = f".isel({indexers!r})" if indexers else ""
    preamble = ""
    if not origin.paths and "obj" not in origin.code:
        preamble = "# ds is the object that you explore\n"

    title = "The counts in view, in Python"
    if settings.mode == AS_STORED:
        store = _format_store(origin, keywords, has_matrices=model.has_matrices)
        return [Snippet(title, f"{preamble}{_format_stored_counts(store, isel)}")] if store else []
    snippets = [
        Snippet(
            title, preamble + _format_counts(origin, keywords, isel, has_array=settings.mode == AS_GIVEN)
        ),
        Snippet(
            "Filter with these settings, in Python",
            f"{preamble}import xr_mueller\n{_format_filter(origin, keywords)}",
        ),
    ]
    if origin.paths:
        snippets.append(
            Snippet("The same, as a command", _format_command_line(origin.paths, keywords.merge()))
        )
    return snippets


def _collect_keywords(origin: DataOrigin, settings: VerdictSettings, given_keyword: str) -> _CodeKeywords:
    """Return the options that differ from their defaults, without secrets. The test comes from the controls."""
    defaults = FilterOptions()
    changed = {}
    for field in fields(FilterOptions):
        value, default = getattr(origin.options, field.name), getattr(defaults, field.name)
        is_default = value is None if default is None else value == default
        if field.name not in _OPTIONS_SET_BY_CONTROLS and not is_default:
            changed[field.name] = redact(value) if isinstance(value, str) else value

    opening = {name: changed.pop(name) for name in READ_OPTION_NAMES if name in changed}
    if origin.storage_options is not None:
        # Any storage option but a switch may be a secret.
        opening["storage_options"] = {
            key: value if isinstance(value, bool) else REDACTED
            for key, value in origin.storage_options.items()
        }
    completion: dict[str, object] = {"complete": True} if settings.complete else {}
    return _CodeKeywords(
        opening, changed, completion, _collect_test_keywords(origin, settings, given_keyword)
    )


def _collect_test_keywords(
    origin: DataOrigin, settings: VerdictSettings, given_keyword: str
) -> dict[str, object]:
    """Return the keywords for the state of the controls. The tolerance is always among them."""
    keywords: dict[str, object] = {}
    if settings.method != DEFAULT_METHOD:
        keywords["method"] = settings.method
    if settings.mode == AUTO_NOISE:
        keywords["noise"] = AUTO_NOISE
    elif settings.mode == AS_GIVEN:
        keywords[given_keyword] = _Expression(origin.code.get(given_keyword, given_keyword))
    else:
        keywords[settings.mode] = settings.level
    if settings.partial:
        keywords["partial"] = True
    return keywords


def _format_source(origin: DataOrigin) -> str:
    """Return the first argument of `filter_store`."""
    paths = [redact(path) for path in origin.paths]
    if not paths:
        return origin.code.get("obj", "ds")
    return repr(paths[0] if len(paths) == 1 else paths)


def _format_accessor(origin: DataOrigin, keywords: _CodeKeywords, isel: str = "") -> str:
    """Return the accessor of the matrices that are tested: opened, selected by `isel`, and completed."""
    source = _format_source(origin)
    if origin.paths:
        accessor = _format_call("xr_mueller.open_mueller", [source], keywords.opening) + f"{isel}.mueller"
    elif keywords.opening:
        accessor = _format_call(f"{source}{isel}.mueller", [], keywords.opening)
    else:
        accessor = f"{source}{isel}.mueller"
    if keywords.completion:
        noise = {"noise": keywords.test["noise"]} if "noise" in keywords.test else {}
        accessor = _format_call(f"{accessor}.complete", [], noise) + ".mueller"
        if keywords.opening and not origin.paths:
            accessor = _format_call(accessor, [], keywords.opening)
    return accessor


def _format_filter(origin: DataOrigin, keywords: _CodeKeywords) -> str:
    """Return a chain of accessor calls, or a call of `filter_store` where only that can do the work."""
    if keywords.needs_pipeline:
        return _format_call(
            "xr_mueller.filter_store", [_format_source(origin), repr(_EXAMPLE_TARGET)], keywords.merge()
        )
    return _format_call(f"clean = {_format_accessor(origin, keywords)}.filter", [], keywords.test)


def _format_counts(origin: DataOrigin, keywords: _CodeKeywords, isel: str, *, has_array: bool) -> str:
    """Return code that prints the counts in a window. `has_array` says that the tolerance is one."""
    if keywords.needs_pipeline:
        options = keywords.merge() | {"mask_only": True}
        return (
            "import tempfile, xarray, xr_mueller\n"
            "with tempfile.TemporaryDirectory() as folder:\n"
            f"    {_format_call('xr_mueller.filter_store', [_format_source(origin), _TEMPORARY_MASK], options)}\n"
            f"    status = xarray.open_zarr({_TEMPORARY_MASK}).{STATUS}{isel}.load()\n{_COUNT_FLAGS}"
        )
    if has_array:  # it is matched to all pixels first
        status = _format_call(f"{_format_accessor(origin, keywords)}.status", [], keywords.test)
        return f"import xr_mueller\nstatus = {status}{isel}.compute()\n{_COUNT_FLAGS}"
    summary = _format_call(f"{_format_accessor(origin, keywords, isel)}.summary", [], keywords.test)
    return f"import xr_mueller\nprint({summary}.compute())"


def _format_store(origin: DataOrigin, keywords: _CodeKeywords, *, has_matrices: bool) -> str | None:
    """Return the Dataset that has the flags, or None if it is joined from several stores that xarray cannot open."""
    if not origin.paths:
        return _format_source(origin)
    source = _format_source(origin)
    if has_matrices:
        store = _format_call("xr_mueller.open_mueller", [source], keywords.opening)
    elif len(origin.paths) > 1 or any(sign in origin.paths[0] for sign in "*{"):
        return None
    else:
        options = {
            name: value for name, value in keywords.opening.items() if name in ("group", "storage_options")
        }
        is_netcdf = origin.paths[0].lower().endswith(_NETCDF_SUFFIXES)
        store = _format_call("xarray.open_dataset" if is_netcdf else "xarray.open_zarr", [source], options)
    for name in ("sel", "isel"):
        if name in keywords.pipeline_only:
            store += f".{name}({keywords.pipeline_only[name]!r})"
    return store


def _format_stored_counts(store: str, isel: str) -> str:
    return f"import xarray, xr_mueller\nstatus = {store}.{STATUS}{isel}.compute()\n{_COUNT_FLAGS}"


def _format_call(function: str, arguments: Sequence[str], keywords: Mapping[str, object]) -> str:
    keyword_arguments = [f"{name}={value!r}" for name, value in keywords.items()]
    return f"{function}({', '.join([*arguments, *keyword_arguments])})"


def _format_command_line(paths: Sequence[str], keywords: Mapping[str, object]) -> str:
    """Return an ``xr-mueller filter`` command, quoted for a shell."""
    # A path that starts with a dash would be read as a flag.
    sources = [redact(f"./{path}" if path.startswith("-") else path) for path in paths]
    words = ["xr-mueller", "filter", *sources, _EXAMPLE_TARGET]
    for name, value in keywords.items():
        words += _format_flag(name, value)
    return format_command(words)


def _format_flag(name: str, value: object) -> list[str]:
    """Return the words that give a keyword of `filter_store` on the command line."""
    flag = f"--{name.replace('_', '-')}"
    if value is True:
        return [flag]
    if isinstance(value, dict):
        text = json.dumps(value) if name == "storage_options" else format_by_dim(value)
    elif isinstance(value, list | tuple):
        text = ",".join(map(str, value))
    else:
        text = str(value)
    return [f"{flag}={text}"] if text.startswith("-") else [flag, text]
