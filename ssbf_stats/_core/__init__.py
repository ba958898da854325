"""The estimator on plain arrays: kernels, grids, binned sums, solver, bandwidths."""
