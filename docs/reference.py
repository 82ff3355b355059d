"""A hook of mkdocs: completes the API reference from the exports and the declarations of the operations."""

import re
from typing import Any

import xr_mueller
from xr_mueller._ops import operations

_ENTRY = re.compile(r"^::: xr_mueller\.([^_]\w+)$", re.MULTILINE)
_REST = "<!-- every public name that has no place above -->"


def outputs(name: str) -> str:
    """A table of the variables that a function gives, with those that a flag of it adds."""
    if (op := operations().get(name)) is None:
        return ""
    found = {output.name: (output, "") for output in op.outputs()}
    for flag in (option for option, choices in op.options.items() if not choices):
        for output in op.outputs(**{flag: True}):
            found.setdefault(output.name, (output, f", with `{flag}=True`"))
    rows = [
        f"| `{key}` | {output.long_name}{condition} | {output.units or 'as the input'} | "
        f"{', '.join(f'`{axis.name}`' for axis in output.axes)} |"
        for key, (output, condition) in found.items()
        if not output.replaces_matrices
    ]
    return (
        "\n".join(["\n\n| Result | Is | Units | New dimensions |", "|---|---|---|---|", *rows])
        if rows
        else ""
    )


def completed(page: str) -> str:
    rest = sorted(set(xr_mueller.__all__) - {"__version__", *_ENTRY.findall(page)})
    page = page.replace(_REST, "\n\n".join(f"::: xr_mueller.{name}" for name in rest))
    return _ENTRY.sub(lambda entry: entry[0] + outputs(entry[1]), page)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    return completed(markdown) if page.file.src_uri == "api.md" else markdown
