"""The link between xarray and the engine: find the matrix, decode it, apply an operation, and count the results.

This package knows no particular operation and no file format. A call passes through these modules:

- `signatures` gives a public function its overloads, maps it over a DataTree, and records its `provenance`.
- `apply` runs an `Operation`, as declared with `operation`. Plain numpy input goes to `numpy_arrays`, and chunked
  input to `blockwise`.
- `layout` finds the matrix in an xarray object, with the help of `names`, `matrix_dims` and `order`.
- `cube` holds the matrices, decoded by `coding` and `valid_range`, and gives the results their labels.
- `align` matches further inputs, such as a tolerance, to the pixels.

The other modules serve the packages above: `axes` (which dimension is the image, the spectrum or the time),
`duck_arrays` and `chunked_arrays` (dask, pint and other array types), `counts` and `block_counts`, `overlap` (blocks
with a margin), `chunking`, `graphs` and `formatting`.

A "pixel" is the position of one matrix. The pixel dimensions are all dimensions that do not hold the matrix, so they
include time and wavelength. The "core" of an array is what it holds for one pixel, as in `xr.apply_ufunc`.
"""
