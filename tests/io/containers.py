"""Save named planes in each container that can say what they are: as variables, or as labelled bands."""

import h5py
import numpy as np
import scipy.io
import tifffile
import xarray as xr
import zarr

from tests.io.files import PLAIN, write_gdal, write_workbook
from tests.io.test_formats_binary import save_hdf5, save_matlab_73


def _stack(planes):
    return np.array(list(planes.values()))


def _dataset(planes):
    return xr.Dataset({name: (("y", "x"), plane) for name, plane in planes.items()})


def _banded(planes):
    return xr.Dataset({"data": (("band", "y", "x"), _stack(planes))}, {"band": list(planes)})


def _rows(planes):
    y, x = np.indices(_stack(planes).shape[1:], float)
    return [["y", "x", *planes], *_stack({"y": y, "x": x} | planes).reshape(len(planes) + 2, -1).T.tolist()]


def _into(save):
    def write(path, *args, **options):
        with open(path, "wb") as file:
            save(file, *args, **options)

    return write


def _folder(path, planes):
    path.mkdir()
    for name, plane in planes.items():
        tifffile.imwrite(path / f"{name}.tif", plane)


def _bare_zarr(path, planes):
    for name, plane in planes.items():
        zarr.open_group(path).create_array(name, data=plane)


def _scale(path, planes):
    save_hdf5(
        path, {"data": _stack(planes), "axes/n": np.arange(len(planes)) + 0.5, "axes/names": list(planes)}
    )
    with h5py.File(path, "r+") as file:
        for name in ("axes/n", "axes/names"):
            file[name].make_scale()
            file["data"].dims[0].attach_scale(file[name])


def _attribute(path, planes, holder="data", spell=list):
    save_hdf5(path, {"data": _stack(planes)})
    with h5py.File(path, "r+") as file:
        file[holder].attrs["order"] = spell(planes)


def _matlab_73_cell(path, planes):
    save_matlab_73(path, {"data": _stack(planes)})
    with h5py.File(path, "r+") as file:
        words = [
            file.create_dataset(f"#refs#/{k}", data=np.array([[*map(ord, x)]], "u2").T)
            for k, x in enumerate(planes)
        ]
        file["names"] = np.array([[word.ref] for word in words], h5py.ref_dtype)
        for node, kind in [(file["names"], "cell"), *((word, "char") for word in words)]:
            node.attrs["MATLAB_class"] = np.bytes_(kind)


def _ome_zarr(path, planes):
    channels = [{"label": name} for name in planes]
    zarr.open_group(path, attributes={"omero": {"channels": channels}}).create_array("0", data=_stack(planes))


def _tiff(**options):
    def write(path, planes):
        metadata = options["metadata"](list(planes))
        tifffile.imwrite(
            path, _stack(planes).astype("f4"), **options | {"metadata": metadata, "photometric": "minisblack"}
        )

    return write


def _page_names(path, planes):
    with tifffile.TiffWriter(path) as tiff:
        for name, plane in planes.items():
            tiff.write(plane, extratags=[(285, "s", 0, name, False)], metadata=None)


AS_VARIABLES = {
    "npz": lambda path, planes: _into(np.savez)(path, **planes),
    "matlab": lambda path, planes: _into(scipy.io.savemat)(path, planes),
    "matlab 7.3": save_matlab_73,
    "hdf5": save_hdf5,
    "netcdf": lambda path, planes: _dataset(planes).to_netcdf(path, engine="netcdf4"),
    "zarr": lambda path, planes: _dataset(planes).to_zarr(path, consolidated=False),
    "zarr 2": lambda path, planes: _dataset(planes).to_zarr(path, zarr_format=2),
    "bare zarr": _bare_zarr,
    "folder": _folder,
}
AS_COLUMNS = {
    "table": lambda path, planes: PLAIN.write(path, [], _rows(planes)),
    "workbook": lambda path, planes: write_workbook(path, {"data": _rows(planes)}),
}
AS_SHEETS = {"sheets": lambda path, planes: write_workbook(path, {k: v.tolist() for k, v in planes.items()})}
AS_BANDS = {
    "npz list": lambda path, planes: _into(np.savez)(path, data=_stack(planes), names=list(planes)),
    "matlab cell": lambda path, planes: _into(scipy.io.savemat)(
        path, {"data": _stack(planes), "names": np.array(list(planes), object)}
    ),
    "matlab 7.3 cell": _matlab_73_cell,
    "hdf5 second scale": _scale,
    "hdf5 attribute": _attribute,
    "hdf5 text of the file": lambda path, planes: _attribute(path, planes, "/", ", ".join),
    "netcdf coordinate": lambda path, planes: _banded(planes).to_netcdf(path, engine="netcdf4"),
    "netcdf 3 coordinate": lambda path, planes: _banded(planes).to_netcdf(
        path, engine="netcdf4", format="NETCDF3_CLASSIC"
    ),
    "zarr attribute": lambda path, planes: xr.Dataset(
        {"data": (("band", "y", "x"), _stack(planes), {"long_name": list(planes)})}
    ).to_zarr(path, consolidated=False),
    "ome zarr": _ome_zarr,
    "imagej": _tiff(imagej=True, metadata=lambda names: {"axes": "ZYX", "Labels": names}),
    "ome": _tiff(ome=True, metadata=lambda names: {"axes": "CYX", "Channel": {"Name": names}}),
    "tifffile": _tiff(compression="zlib", metadata=lambda names: {"elements": names}),
    "page names": _page_names,
    "gdal": lambda path, planes: write_gdal(path, _stack(planes), list(planes)),
    "gdal by band": lambda path, planes: write_gdal(
        path, _stack(planes), list(planes), interleave="band", compress="deflate"
    ),
}
EVERY = AS_VARIABLES | AS_COLUMNS | AS_SHEETS | AS_BANDS


def saved(folder, container, planes):
    EVERY[container](folder / "source", planes)
    return folder / "source"
