"""The kernel compiler: from the taps of local terms to a compiled loop over their grid.

`recognition` finds the grid, `grid` lays the terms out on it, `slabs` cuts it for threads and
ranks, and `tables` holds its numbers. `generator` and `kernels` write the source, and `engine`
calls it with its `arguments`. `locality` is the way in. Nothing here knows of a method.
"""
