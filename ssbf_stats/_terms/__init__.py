"""The kinds of term. Each owns its columns, its smoothers and its points."""
