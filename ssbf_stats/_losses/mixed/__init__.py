"""Families with random effects, fitted by their marginal likelihood.

`integration` integrates the effects out, and `likelihood` makes that a function of all that
is estimated. `scoring` finds the terms, and `search` the variances and other parameters.
`laplace` restates a fit by quadrature under Laplace's approximation, to compare it with others.
"""
