"""Reading: from paths to one lazy Dataset.

1. `formats` finds the reader of a file. The reader returns undecoded variables, and describes their storage.
2. `read` decodes those variables and finds the matrix. A Zarr or NetCDF store keeps its layout (`stores`).
   Any other file gets the variable ``mueller_matrix`` (`assemble`).
3. `selection` takes a part of them, `lazy` hands that to dask, and `combine` joins several files along a dimension.

`api` runs these steps for `open_mueller` and for the pipeline. `frames` opens the images of a camera.
"""
