"""From a source to a store, block by block: in one pass, on threads or a cluster, losing nothing.

`api` takes the arguments, and `run` leads through the rest: `source` opens, `recipe` says what becomes of a
block, `blocks` cuts the work into tasks, `machines` run them, a sink writes, and `staging` guards the target.
"""
