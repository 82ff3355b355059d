"""Appending to a Zarr target."""
