"""From a source to a store, block by block: in one pass, on threads or a cluster, losing nothing.

`api` takes the arguments as the `filter_options` of a `job`, `each` repeats that for many sources, and `run` leads
through one: `source` opens, `recipe` says what becomes of a block, and `plan` what the target holds. `blocks` are
listed in `pages`, which `filling` gives to the `machines`. A sink writes, and `staging` guards the target.

For `appending`, `held` reads the target, `new_part` finds what it lacks, and `held_frames` checks the rest.
`growth` says what becomes of each array, `growing_sink` writes that beside the target, and `grafting` joins the two.
"""
