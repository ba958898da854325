"""The figures. Only this folder imports matplotlib.

`figure` lays out ``plot_components``, whose terms are drawn by `curve_panel`, `surface_panel`,
`parametric_panel` and `group_panel`.
`diagnostics` and `correlogram` draw the residuals, and `centile_panel` several quantiles.
`panels` has the axes and the styles that they share.
`ratings_panel` is for an ordinal response, and `survival_panel` for Cox's model.
"""
