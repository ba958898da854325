"""From a design and its rows to a fit: the order of the steps, and the solver.

- `driver` has the steps. It takes the checked `options`, and grids from `resolution`.
- `problem` is the model on its grids, which a `loss` minimises. The losses are in `_losses`.
- `system` solves the backfitting equations, `constraints` imposes shapes, and `df_limits`
  meets ``df=`` and ``max_df=``.
- `identification`, `conditioning` and `fixed_effects` find what the data cannot determine.
- `assembly` builds the `fit`, which has no rows, and `row_evaluation` applies it to them.
- `progress` shows the steps of a fit while it runs.
"""
