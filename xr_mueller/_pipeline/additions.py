"""The option `add`: our operations, single quantities of theirs, and functions of the user.

One of ours is kept as text in one spelling, such as "linear_retardance" or "lu_chipman:reverse=true". That text is
what the command line takes, and what a target records.
"""

import json
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from numbers import Real
from typing import Any, Literal, TypeAlias

import xarray as xr

from xr_mueller._core.operation import DEFAULT_TOL, TOL_INPUT, Operation, Tolerance
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, check_choice, check_flag, format_names
from xr_mueller._ops import apply_addable_operation, get_addable_operations, operations
from xr_mueller._ops.tolerance import resolve_tolerance
from xr_mueller._pipeline.functions import BlockFunction, UserFunction

# The keys of `OPERATION_BY_NAME`, spelled out for type checkers.
AdditionName: TypeAlias = Literal[
    "h_a_alpha", "radar_entropy", "anisotropy", "alpha",
    "symmetric", "symmetric_d1", "symmetric_d2", "symmetric_d3", "input_diattenuation", "output_diattenuation",
    "purity", "p1", "p2", "p3", "depolarization_index", "entropy",
    "psi_delta", "psi", "delta", "psi_ps", "delta_ps", "psi_sp", "delta_sp",
    "differential", "linear_dichroism", "linear_dichroism_45", "circular_dichroism", "linear_birefringence",
    "linear_birefringence_45", "circular_birefringence", "linear_depolarization", "linear_depolarization_45",
    "circular_depolarization",
    "lu_chipman", "diattenuation", "linear_diattenuation", "circular_diattenuation", "diattenuation_azimuth",
    "polarizance", "depolarization", "retardance", "linear_retardance", "azimuth", "optical_rotation",
    "mmt", "mmt_b", "mmt_beta", "mmt_t1", "mmt_a", "mmt_dl", "mmt_pl", "mmt_rl", "mmt_ql", "mmt_cd", "mmt_det_b",
    "mmt_norm_b", "mmt_alpha1", "mmt_alpha_d", "mmt_alpha_p", "mmt_alpha_r", "mmt_alpha_q", "determinant",
    "margin", "eigenvalues",
]  # fmt: skip
Addition: TypeAlias = AdditionName | BlockFunction

# The operations that `add` takes, in the order in which the target gets their results.
OPERATIONS = get_addable_operations() | {name: operations()[name] for name in ("margin", "eigenvalues")}
# For each name that `add` takes, its operation.
OPERATION_BY_NAME = {output.name: op for op in OPERATIONS.values() for output in op.outputs()} | OPERATIONS


@dataclass(frozen=True)
class OperationCall:
    """One of our operations with its options, and those of its results that are wanted."""

    operation: Operation
    options: tuple[tuple[str, Any], ...]  # `tol` may be among them
    quantities: tuple[str, ...]

    def apply(
        self, matrices: xr.Dataset, tol: Tolerance, dims: Dims | None, run_options: Mapping[str, bool]
    ) -> xr.Dataset:
        """`tol` and `run_options` apply unless the call has its own."""
        op, own_options = self.operation, dict(self.options)
        options = {
            name: own_options.get(name, run_options.get(name, default))
            for name, default in op.defaults.items()
        }
        result = apply_addable_operation(op, matrices, own_options.get("tol", tol), dims, **options)
        if isinstance(result, xr.DataArray):
            result = result.to_dataset()
        # A result that clashes with a dimension has got a prefix, so results are matched by their order.
        names = zip(result.data_vars, op.outputs(**options), strict=True)
        return result[[name for name, output in names if output.name in self.quantities]]


def parse_additions(add: object, run_options: Mapping[str, bool]) -> tuple[str | UserFunction, ...]:
    """Return the additions, each once, in the order in which the target gets them. Functions come last.

    `run_options` are the options that the run passes to each operation that takes them.
    """
    entries: list[Any]
    if isinstance(add, str):
        entries = split_additions(add)
    else:
        entries = list(add) if isinstance(add, Iterable) else [add] if add else []

    texts = set()
    functions: dict[int, UserFunction] = {}
    for entry in entries:
        named = _split_text(entry) if isinstance(entry, str) else _recognize_our_function(entry)
        if named is not None:
            texts.add(_format_addition(*named, run_options))
        elif isinstance(entry, UserFunction):
            functions[id(entry)] = entry
        elif callable(entry):
            functions[id(entry)] = UserFunction(entry)
        else:
            raise MuellerError(f"Cannot add {entry!r:.60}. Give the name of a quantity, or a function.")

    # A whole operation has its single quantities in it.
    ordered = sorted(texts, key=_get_position)
    ordered = [text for text in ordered if _get_whole_operation(text) not in texts - {text}]
    _check_distinct_results(plan_calls(tuple(ordered)))
    return *ordered, *functions.values()


def split_additions(text: str) -> list[str]:
    """Split a list at its commas. An option that follows a comma belongs to the name before it.

    >>> split_additions("purity, lu_chipman:reverse=true,reflection=true")
    ['purity', 'lu_chipman:reverse=true:reflection=true']
    """
    entries: list[str] = []
    for part in map(str.strip, text.split(",")):
        if entries and "=" in part.partition(":")[0]:
            entries[-1] += f":{part}"
        else:
            entries.append(part)
    return entries


@cache
def plan_calls(texts: tuple[str, ...]) -> list[OperationCall]:
    """Return the calls that give these additions. Quantities of one operation with equal options share a call."""
    quantities_by_call: dict[tuple[Operation, tuple[tuple[str, Any], ...]], list[str]] = {}
    for text in texts:
        name, options = _split_text(text)
        op = OPERATION_BY_NAME[name]
        outputs = op.outputs(**{key: value for key, value in options.items() if key in op.options})
        quantities = [output.name for output in outputs] if name in OPERATIONS else [name]
        quantities_by_call.setdefault((op, tuple(options.items())), []).extend(quantities)
    return [OperationCall(op, options, tuple(names)) for (op, options), names in quantities_by_call.items()]


def _split_text(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the options in a text such as "lu_chipman:reverse=true"."""
    name, *settings = map(str.strip, text.split(":"))
    if name not in OPERATION_BY_NAME:
        raise MuellerError(
            f"Unknown addition {name!r}. Choose {format_names(OPERATIONS, 'or')}, or one of their results, "
            "such as 'linear_retardance'."
        )
    options = {}
    for setting in settings:
        key, equals, value = map(str.strip, setting.partition("="))
        if not equals:
            raise MuellerError(
                f"Cannot read {text!r}. Give each option with its value, as in {name}:{key}=true."
            )
        options[key] = value
        with suppress(ValueError):
            options[key] = json.loads(value.lower())
    return name, options


def _recognize_our_function(function: object) -> tuple[str, dict[str, Any]] | None:
    """Return the name and the options, if this is one of our operations and text can spell its options."""
    keywords: dict[str, Any] = {}
    if isinstance(function, partial) and not function.args:
        keywords = function.keywords
        function = function.func
    name = getattr(function, "__name__", "")
    if name not in OPERATIONS or getattr(function, "__module__", None) != OPERATIONS[name].__module__:
        return None
    is_plain = all(isinstance(value, Real | str) for value in keywords.values())
    return (name, keywords) if is_plain and not {"var", "dims"} & keywords.keys() else None


def _format_addition(name: str, given: Mapping[str, Any], run_options: Mapping[str, bool]) -> str:
    """Return the one spelling of an addition. Raise if its operation does not take one of the options."""
    op = OPERATION_BY_NAME[name]
    known = [*op.options, *(("tol", "noise") if TOL_INPUT in op.inputs else ())]
    options: dict[Hashable, object] = {}
    for key, value in sorted(given.items()):
        if key not in known:
            hint = f"Choose {format_names(known, 'or')}." if known else "It has none."
            raise MuellerError(f"{name!r} has no option {key!r}. {hint}")
        if key not in op.options:
            tol = resolve_tolerance(given.get("tol", DEFAULT_TOL), given.get("noise"))
            options["tol"] = float(f"{TOL_INPUT.check(tol):.12g}")
            continue
        if op.options[key]:
            check_choice(key, value, op.options[key])
        else:
            value = check_flag(key, value)
        if value != run_options.get(key, op.defaults[key]):
            options[key] = value
    settings = [f"{key}={str(value).lower()}" for key, value in options.items()]
    return ":".join([name, *settings])


def _get_whole_operation(text: str) -> str:
    """Return the addition with the name of its operation in place of the name of a quantity."""
    name, colon, settings = text.partition(":")
    return OPERATION_BY_NAME[name].name + colon + settings


def _get_position(text: str) -> tuple[int, int, str]:
    name = text.partition(":")[0]
    return list(OPERATIONS).index(OPERATION_BY_NAME[name].name), list(OPERATION_BY_NAME).index(name), text


def _check_distinct_results(calls: Iterable[OperationCall]) -> None:
    seen: set[str] = set()
    for call in calls:
        repeated = seen.intersection(call.quantities)
        if repeated:
            raise MuellerError(
                f"{format_names(sorted(repeated), max_items=3)} would be added twice, with different options. "
                "Keep one, or add a function that renames the results of the other."
            )
        seen.update(call.quantities)
