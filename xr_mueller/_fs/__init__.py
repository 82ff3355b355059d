"""Access to local and remote storage. This package knows nothing of Mueller matrices or of xarray.

path           `FsPath`: a local path or a URL. All other packages reach storage through it.
glob           Expand globs and lists into paths.
patterns       Match patterns such as "scan/{g}_{a}.png" to a grid of files.
nested         Open a zip archive or a reference file as a folder. Test whether one path lies within another.
store_objects  A path for a Zarr store object, if need be through `store_file_system`.
local          Open, rename, remove and list local files, with the same result on Windows as elsewhere.
names          Which names Windows and macOS forbid, take as one, or make for themselves.
c_paths        Spell a path for a C library that takes bytes.
shell          Quote a command for this system's shell.
atomic         Write local files so that they survive a killed process or a power cut.
errors         Turn a failure of storage into a `MuellerError` with a hint.
retry          Repeat a request that failed for a transient reason.
threads        Pools of threads that wait for storage.
remote         What `FsPath` needs for URLs: file systems, HTTP listings, copies on Azure, downloads.
s3             Requests to S3 for which s3fs would make two.
sessions       The base class of our own file systems in `ftp` and `sftp`.
"""
