"""Paths and URLs, through which all storage is reached. It knows no matrices."""
