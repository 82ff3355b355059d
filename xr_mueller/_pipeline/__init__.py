"""Write a source to a Zarr or NetCDF target, block by block, on threads or on a cluster.

`api` builds the `options` and calls `run`, once or for `each` source. A run is a straight line:

1. **Open** the `source`, take its `fingerprint`, and check the `target`.
2. **Plan** what the target holds (`plan`), with its `outputs` and its `chunks`. `recipe` says what is computed from
   a block of matrices: its `windows`, its `additions` and the user's `functions`.
3. **Write** the `blocks` into a staging folder. `write` gives their `tasks` to one of the `executors`, a `batch` at a
   time. A cluster runs them in `bundles`. One of the `writers` stores the results.
4. **Commit**: the `transaction` moves the finished store into place, while it holds the target's lock.

Each stage returns a frozen value. `append` has a second planner, writer and commit, for a target that grows.
"""
