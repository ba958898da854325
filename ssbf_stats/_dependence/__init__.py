"""Rows that depend on one another: group effects and serial errors.

- `model` describes the dependence, and `structure` builds it from a model's arguments.
- `gathering` collects what a pass must keep: sums by level, or the rows of a `series`.
- `whitening` turns that into the sums at given parameters, with `groups/` and `serial/`.
- `reml` estimates the parameters, by the `optimiser` in their `coordinates`. `gap_pools`
  shortens that search for a long series on uneven times, and `recent` keeps its latest sums.
- `uncertainty` says how well the variances are known, and `nugget` whether one is lacking.
"""
