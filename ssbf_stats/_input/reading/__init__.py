"""A formula and a frame together: the rows that are used, and what is learned of them.

Start at `entry`. A `table` is a formula evaluated on some rows, and `sources` and
`dask_source` run functions over all the tables of a model. `survey` collects ranges and
levels, from which `learning` builds the `design`, with the parametric columns' `coding` and
any `implicit_constant`. On a Dask frame the same pass takes a `value_sample` for the nodes.
`dispersion` reads the terms of ``dispersion=``, and `set_aside` removes the levels of a fixed
effect that have only zeros or only ones.
"""
