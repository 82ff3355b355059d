"""Write results as CSV or TIFF files for other programs.

`api` has the public function. `variables` chooses what is exported, and reads it a region at a time. `csv` and `tiff`
write the files. `tiff` arranges the images by `stack`, and leaves the file to `geotiff`, `imagej` or `ome`.
"""
