"""What statsmodels' own tools read from a model, and the one that must be turned away."""

import sys

from ssbf_stats._input.design import Design


def called_by_anova() -> bool:
    """Whether ``anova_lm`` is reading an attribute; it checks no types, so we must."""
    return bool(sys._getframe(2).f_globals.get("__name__") == "statsmodels.stats.anova")


class ModelData:
    """The ``data`` of a model: its names."""

    def __init__(self, design: Design) -> None:
        self.ynames = " + ".join(design.formula.response)
        self.xnames = self.param_names = self.cov_names = list(design.coding.names)

    def __getattr__(self, name: str) -> None:
        if called_by_anova():
            raise NotImplementedError(
                "anova_lm cannot split one additive model by term. Use "
                "results.wald_test_terms() and results.smooth_tests(), or pass two nested fits."
            )
        raise AttributeError(f"The data of an additive model has no {name!r}.")
