"""From rows to a fit: sums, smoothing selection, losses and the solver."""
