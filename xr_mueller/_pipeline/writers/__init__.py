"""The writers of Zarr and NetCDF targets."""
