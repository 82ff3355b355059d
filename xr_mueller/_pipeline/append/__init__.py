"""Append new frames to a Zarr target. A frame is the data at one position of the append dimension.

`plan` is the planner. It opens the target and finds the new frames (`select`), checks that the other frames are
the target's (`verify`), and decides what becomes of each array (`schema`). `writer` builds the new chunks in the
staging folder, and `commit` moves them into the target.
"""
