"""Find out which variables a recipe gives, without reading the source, and choose their names in the target."""

import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import xarray as xr

from xr_mueller._core.cube import find_free_name, get_grid_mapping_entry
from xr_mueller._core.layout import find_layout
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._pipeline import encoding
from xr_mueller._pipeline.functions import TriedFunction, make_block_schema, try_function
from xr_mueller._pipeline.recipe import STATUS, TOLERANCE, Recipe

Variables = Mapping[Hashable, xr.Variable]


class Trial(NamedTuple):
    """What is needed to try the user's functions."""

    sizes: Mapping[Hashable, int]  # of the pixels of the trial block
    load: Callable[[xr.Variable], xr.Variable]
    call_on_worker: Callable[..., xr.Dataset]


class Outputs(NamedTuple):
    recipe: Recipe  # with its functions tried, and with the new names
    placeholders: dict[Hashable, xr.Variable]  # with the dimensions, dtypes and attributes of the outputs
    rest: xr.Dataset  # the other variables of the target


def plan_outputs(
    recipe: Recipe,
    inputs: xr.Dataset,
    extras: Variables,
    rest: xr.Dataset,
    has_earlier_results: bool,
    trial: Trial,
) -> Outputs:
    """`inputs` and `extras` are those of the recipe. `rest` has the variables that are kept beside the outputs."""
    empty_extras = {name: make_placeholder(extras[name]) for name in extras.keys() & {TOLERANCE}}
    matrices, flags = recipe.test(with_placeholders(inputs, list(inputs.data_vars)), empty_extras)
    for name, variable in matrices.data_vars.variables.items():
        variable.encoding = inputs[name].encoding
        encoding.reset_encoding(variable)

    results = recipe.apply_operations(matrices, empty_extras)
    functions = _try_functions(recipe, matrices, extras, trial)
    results += [_expand_trial_result(function, flags) for function in functions]
    _check_results_agree(results)

    kept = {} if recipe.options.mask_only else dict(matrices.data_vars.variables)
    new_names, replaced = _name_added_variables(
        results, rest, {*matrices.variables, *matrices.dims}, has_earlier_results
    )
    rest = rest.drop_vars(replaced)
    new_names |= _name_added_dims(results, rest.assign(kept), flags.dims)
    recipe = replace(recipe, functions=functions, new_names=new_names)

    placeholders = dict(kept)
    for result in map(recipe.rename, results):
        for name, variable in result.data_vars.variables.items():
            placeholders[name] = variable.copy(deep=False)
            encoding.reset_encoding(placeholders[name])
        new_dims = set(result.dims) - set(flags.dims) - set(rest.variables)
        rest = rest.assign_coords({dim: result.variables[dim] for dim in new_dims if dim in result.coords})
    placeholders[STATUS] = flags
    return Outputs(recipe, {name: make_placeholder(each) for name, each in placeholders.items()}, rest)


def with_placeholders(ds: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """Return the Dataset with placeholders for these variables. An operation on them builds no large graph."""
    result = ds.copy()  # `assign` would align all indexes
    for name in names:
        result.variables[name].data = make_placeholder(ds.variables[name]).data
    return result


def make_placeholder(variable: xr.Variable) -> xr.Variable:
    """Return a variable of the same form, in one lazy chunk that is never computed."""
    import dask.array

    name = f"placeholder-{uuid.uuid4().hex}"  # without a name, dask would pickle and hash a function
    return variable.copy(
        deep=False, data=dask.array.empty(variable.shape, dtype=variable.dtype, chunks=-1, name=name)
    )


def _try_functions(
    recipe: Recipe,
    matrices: xr.Dataset,
    extras: Variables,
    trial: Trial,
) -> list[TriedFunction]:
    """Give each of the user's functions a trial block, which has the coordinates of the first few pixels."""
    functions = recipe.options.functions
    if not functions:
        return []
    coords = {
        name: trial.load(variable[tuple(slice(trial.sizes[dim]) for dim in variable.dims)])
        for name, variable in extras.items()
        if name != TOLERANCE
    }
    schema = make_block_schema(matrices, find_layout(matrices, None, recipe.matrix_dims), coords)
    return [
        try_function(function, schema, matrices, trial.sizes, coords, trial.call_on_worker)
        for function in functions
    ]


def _expand_trial_result(function: TriedFunction, flags: xr.Variable) -> xr.Dataset:
    """Return placeholders for what a function gives for all pixels. They lie on the grid of the status `flags`."""
    import dask.array

    variables = {}
    for name, trial in function.trial_result.data_vars.variables.items():
        shape = [flags.sizes.get(dim, size) for dim, size in trial.sizes.items()]
        data = dask.array.empty(shape, dtype=trial.dtype, chunks=-1)
        # By its long name, a later run knows the variable as an earlier result.
        attrs = {"long_name": str(name)} | trial.attrs | get_grid_mapping_entry(flags.attrs)
        variables[name] = xr.Variable(trial.dims, data, attrs, get_grid_mapping_entry(flags.encoding))
    return encoding.to_storable_dataset(xr.Dataset(variables, function.trial_result.coords))


def _check_results_agree(results: Sequence[xr.Dataset]) -> None:
    """Raise if two additions give the same variable, or a dimension of the same name with other labels."""
    for position, result in enumerate(results):
        for earlier in results[:position]:
            clashes = [name for name in result.data_vars if name in earlier.variables or name in earlier.dims]
            clashes += [dim for dim in result.dims if _is_other_dim(dim, result, earlier)]
            if clashes:
                raise MuellerError(
                    f"Two entries of add= both give {format_names(clashes, max_items=3)}. "
                    "Leave one out, or rename the results of a function."
                )


def _name_added_variables(
    results: Sequence[xr.Dataset], rest: xr.Dataset, matrix_names: set[Hashable], has_earlier_results: bool
) -> tuple[dict[Hashable, str], list[Hashable]]:
    """Return new names for added variables, and the names of the variables of `rest` that they replace.

    An output overwrites one of the same name from an earlier run. On any other clash it gets the prefix `mueller_`.
    """
    added = {name: variable for result in results for name, variable in result.data_vars.variables.items()}
    new_names = {}
    replaced: list[Hashable] = []
    for name, variable in added.items():
        long_name = variable.attrs["long_name"]
        earlier_outputs = set()
        if has_earlier_results:
            earlier_outputs = {key for key, old in rest.items() if old.attrs.get("long_name") == long_name}
        taken = {*rest.variables, *rest.dims} - earlier_outputs
        free_name = find_free_name(
            str(name), {*taken, *matrix_names, *added.keys() - {name}, STATUS, TOLERANCE}
        )
        if free_name in rest.variables:
            replaced.append(free_name)
        if free_name != str(name):
            new_names[name] = free_name
    return new_names, replaced


def _name_added_dims(
    results: Sequence[xr.Dataset], others: xr.Dataset, pixel_dims: Dims
) -> dict[Hashable, str]:
    """Return new names for the dimensions that results gain, where the source uses a name for something else."""
    new_names: dict[Hashable, str] = {}
    for result in results:
        for dim in result.dims:
            if dim not in pixel_dims and _is_other_dim(dim, result, others):
                new_names[dim] = find_free_name(str(dim), {*others.variables, *others.dims})
    return new_names


def _is_other_dim(dim: Hashable, ds: xr.Dataset, other: xr.Dataset) -> bool:
    """Return True if `other` uses the name of a dimension of `ds` for a variable, another size or other labels."""
    if dim not in other.dims:
        return dim in other.variables
    if ds.sizes[dim] != other.sizes[dim]:
        return True
    return dim in ds.coords and dim in other.coords and not ds.variables[dim].equals(other.variables[dim])
