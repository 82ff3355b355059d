"""`xr.open_dataset(path, engine="mueller")`."""

from xarray.backends import BackendEntrypoint


class MuellerBackend(BackendEntrypoint):
    description = "Open Mueller matrices as polarimeters, ellipsometers and lab scripts save them"
