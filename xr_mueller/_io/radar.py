"""Convert the planes of a radar matrix to Mueller matrices as they are read."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import xarray as xr

from xr_mueller._core.coding import Storage
from xr_mueller._core.radar_names import RadarMatrix
from xr_mueller._core.radar_planes import convert_blocks, convert_plane_variables, get_matrix_dtype
from xr_mueller._io.assemble import MatrixArray


def convert_planes(
    matrix: RadarMatrix,
    ds: xr.Dataset,
    storage: Mapping[Hashable, Storage] = {},
    masks: Sequence[xr.Variable] = (),
) -> xr.Dataset:
    """Return a Dataset of lazy Mueller matrices. `ds` has the decoded planes, under `matrix.plane_names`.

    For `storage` and `masks`, see `RawDataset`.
    """
    planes = {name: ds.variables[name] for name in matrix.plane_names}
    if any(plane.chunks is not None for plane in planes.values()):  # the user's own lazy arrays
        return convert_plane_variables(matrix, planes, ds).to_dataset().assign_attrs(ds.attrs)
    dtype = get_matrix_dtype(list(planes.values()))
    variables: dict[Hashable, xr.Variable] = dict(planes.items())
    return MatrixArray(variables, (), dtype, partial(convert_blocks, matrix), storage, masks).to_dataset(ds)
