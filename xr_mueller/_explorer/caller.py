"""Find out what the user calls the arguments of ``explore()``, for the code on the page."""

import ast
import inspect
import linecache
from collections.abc import Mapping
from types import FrameType

from xr_mueller._errors import get_frame_package, redact

_MAX_EXPRESSION_CHARS = 300


def find_expressions(arguments: Mapping[str, object]) -> dict[str, str]:
    """Return, for "obj" and for keywords, the name of the user's variable, or else the expression in the call."""
    frame = inspect.currentframe()
    while frame is not None and get_frame_package(frame) == "xr_mueller":
        frame = frame.f_back
    if frame is None:
        return {}
    expressions = _read_call(frame)
    variables = {**frame.f_globals, **frame.f_locals}
    for argument, value in arguments.items():
        # IPython keeps earlier results under names such as "_" and "_3", which change.
        names = [name for name, each in variables.items() if each is value and not str(name).startswith("_")]
        if names and expressions.get(argument) not in names:
            expressions[argument] = names[0]
    return {argument: expressions[argument] for argument in arguments if argument in expressions}


def _read_call(frame: FrameType) -> dict[str, str]:
    """Return the expressions in the call that a frame is making, if its source is known."""
    position = inspect.getframeinfo(frame, context=0).positions
    try:
        tree = ast.parse("".join(linecache.getlines(frame.f_code.co_filename)))
    except SyntaxError:
        return {}
    for node in ast.walk(tree):
        if not (position and isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
            continue
        if (node.end_lineno, node.end_col_offset) != (position.end_lineno, position.end_col_offset):
            continue
        accessor = node.func.value.func if isinstance(node.func.value, ast.Call) else node.func.value
        nodes = {keyword.arg: keyword.value for keyword in node.keywords if keyword.arg}
        if isinstance(accessor, ast.Attribute) and accessor.attr == "mueller":
            nodes["obj"] = accessor.value
        texts = {name: _format_operand(value) for name, value in nodes.items()}
        return {name: text for name, text in texts.items() if _may_be_shown(text)}
    return {}


def _format_operand(node: ast.expr) -> str:
    """Return the source of an expression, in brackets if a method could not follow it otherwise."""
    text = ast.unparse(node)
    return text if isinstance(node, ast.Name | ast.Attribute | ast.Call | ast.Subscript) else f"({text})"


def _may_be_shown(text: str) -> bool:
    """Return False for an expression that is long, or may hold a secret."""
    return len(text) <= _MAX_EXPRESSION_CHARS and redact(text) == text and "storage_options" not in text
