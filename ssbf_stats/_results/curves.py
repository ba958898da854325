"""Tables that describe one curve along its covariate."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssbf_stats._fitting import families
from ssbf_stats._fitting.options import find_curves
from ssbf_stats._inference import functionals, theorem
from ssbf_stats._inference.bands import Pointwise, simultaneous_alpha
from ssbf_stats._inference.evaluation import (
    evaluation_matrix,
    observed_range,
    overshoot,
)
from ssbf_stats._inference.linear import Inference
from ssbf_stats._inference.prediction import support_text
from ssbf_stats._input.checks import check_alpha, check_choice, listing
from ssbf_stats._input.columns import Axis
from ssbf_stats._typing import Array
from ssbf_stats.exceptions import ExtrapolationWarning, _warn

_POINTS = 101


class Curves:
    """The curves of a fit under one norming, whose `shifts` move their levels."""

    def __init__(self, inference: Inference, norm: str) -> None:
        self.inference, self.fit, self.norm = inference, inference.fit, norm
        self.shifts = functionals.level_shifts(self.fit, norm)

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([curve.label for curve in self.fit.layout.curves], name="term")

    def find(self, terms: Any) -> list[int]:
        """Positions of the curves of one term, of several, or for None of all."""
        if terms is None:
            return list(range(len(self.fit.blocks)))
        several = isinstance(terms, list | tuple | pd.Index | np.ndarray | range)
        return [
            k
            for term in (terms if several else [terms])
            for k in find_curves(self.fit.design, term)
        ]

    def axis(self, curve: int) -> Axis:
        layout = self.fit.layout
        return layout.design.axes[
            layout.smooths[layout.curves[curve].term].covariates[0]
        ]

    def extent(self, curve: int) -> tuple[float, float]:
        return observed_range(
            self.fit.blocks[curve], self.fit.layout.curves[curve].level is None
        )

    def stack(self, tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
        """Long format: the tables end to end, behind a column of labels."""
        if not tables:
            return pd.DataFrame(columns=["term", "x"])
        labelled = [
            table.assign(term=self.labels[curve]) for curve, table in tables.items()
        ]
        return pd.concat(labelled, ignore_index=True)[
            ["term", *labelled[0].columns[:-1]]
        ]

    def _points(
        self, curve: int, at: Any, extent: tuple[float, float]
    ) -> tuple[Array, Array]:
        """The points in the covariate's units and on the unit scale."""
        grid = self.fit.blocks[curve].grid
        if at is None:
            unit = np.linspace(
                *extent, _POINTS if grid.size < 1.5 * _POINTS else grid.size
            )
            return np.where(unit == 1, grid.upper, grid.lower + grid.span * unit), unit
        name = f"The argument at of {self.labels[curve]}"
        x = self.axis(curve).read(at, name)
        if not np.isfinite(x).all():
            raise ValueError(f"{name} has {x[~np.isfinite(x)][0]}: give finite points.")
        return x, grid.to_unit(x)

    def component(
        self,
        curve: int,
        at: Any,
        alpha: float,
        bias_correct: bool,
        simultaneous: bool,
        deriv: int,
        which: str,
    ) -> pd.DataFrame:
        fit = self.fit
        if check_choice("which", which, ("linear", "mean")) == "linear":
            target = functionals.curve_nodes(fit, curve)
            estimated = target - self.shifts[curve]
        elif deriv or fit.layout.smooths[fit.layout.curves[curve].term].by:
            raise ValueError(
                "which='mean' is for the level of a term without by=. Use "
                "get_prediction() or marginal_effects() for the rest."
            )
        else:
            target = estimated = functionals.curve_with_others_at_means(fit, curve)
        table = self._table(
            curve,
            estimated,
            target,
            at,
            self.extent(curve),
            alpha,
            bias_correct,
            simultaneous,
            deriv,
        )
        return (
            _through_link(table, fit.family)
            if which == "mean" and fit.family
            else table
        )

    def difference(
        self,
        term: Any,
        first: Any,
        second: Any,
        at: Any,
        alpha: float,
        bias_correct: bool,
        simultaneous: bool,
        deriv: int,
    ) -> pd.DataFrame:
        layout = self.fit.layout
        found = self.find(term)
        by_level = [
            k
            for k, c in enumerate(layout.curves)
            if c.term == layout.curves[found[0]].term
        ]
        position = layout.curves[found[0]].term
        smooth = layout.smooths[position]
        if (levels := layout.design.levels.get(smooth.by or "")) is None:
            raise ValueError(
                f"{smooth.label} has no levels to compare: that needs s(x, by=a factor)."
            )
        for level in (first, second):
            if level not in levels or first == second:
                raise ValueError(
                    f"Cannot compare {first!r} with {second!r}: choose two levels of "
                    f"{smooth.by} from {listing(levels)}."
                )
        pair = [levels.index(first), levels.index(second)]
        rows = np.subtract(
            *(functionals.level_curve(self.fit, position, k) for k in pair)
        )
        compared = [k for k in by_level if layout.curves[k].level in pair]
        lower, upper = np.array([self.extent(k) for k in compared]).T
        shared = (lower.max(), upper.min()) if lower.max() < upper.min() else (0.0, 1.0)
        return self._table(
            compared[0],
            rows,
            rows,
            at,
            shared,
            alpha,
            bias_correct,
            simultaneous,
            deriv,
        )

    def _table(
        self,
        curve: int,
        estimated: Array,
        target: Array,
        at: Any,
        extent: tuple[float, float],
        alpha: float,
        bias_correct: bool,
        simultaneous: bool,
        deriv: int,
    ) -> pd.DataFrame:
        """`estimated` gives the estimate at the nodes, and `target` what it aims at."""
        alpha, fit, inference = check_alpha(alpha), self.fit, self.inference
        if deriv not in (0, 1):
            raise ValueError(
                f"deriv must be 0 or 1, got {deriv!r}; bias_terms() has the second derivative."
            )
        x, unit = self._points(curve, at, extent)
        if overshoot(unit).any():
            support = support_text(fit.layout, fit.layout.curves[curve].term)
            _warn(
                f"Points outside the support of {support} are extrapolated linearly.",
                ExtrapolationWarning,
            )
        block, bandwidth = fit.blocks[curve], fit.bandwidths[curve]
        evaluation = evaluation_matrix(block, bandwidth, unit, deriv)
        nodes = [inference.moments(estimated, False), inference.moments(target, True)]
        plain, corrected = (
            Pointwise.at(inference, moments, evaluation) for moments in nodes
        )
        if inference.covariance.kind == "asymptotic" and not deriv:
            ratio = theorem.asymptotic_se(fit, curve, np.clip(unit, 0, 1)) / plain.se
            ratio[overshoot(unit) > 0] = 1.0
            plain, corrected = (
                Pointwise(p.value, p.se * ratio, p.df) for p in (plain, corrected)
            )
        if simultaneous:
            edges = block.grid.edges
            inside = edges[(edges >= extent[0]) & (edges <= extent[1])]
            everywhere = evaluation_matrix(block, bandwidth, inside, deriv)
            alpha = simultaneous_alpha(nodes[bool(bias_correct)], everywhere, alpha)
        lower, upper = (corrected if bias_correct else plain).limits(alpha)
        return pd.DataFrame(
            {
                "x": self.axis(curve).restore(x),
                "estimate": plain.value,
                "bias": plain.value - corrected.value,
                "se": plain.se,
                "corrected": corrected.value,
                "corrected_se": corrected.se,
                "lower": lower,
                "upper": upper,
            }
        )

    def _require_theorem(self) -> None:
        theorem.require_theorem(
            self.fit.design.formula, self.fit.family, self.fit.smoothing
        )

    def delta(self) -> pd.DataFrame:
        self._require_theorem()
        rows = [theorem.deltas(self.inference, curve) for curve in self.find(None)]
        return pd.DataFrame(rows, self.labels, ["tilde", "+", "++"], dtype=float)

    def bias_terms(self, curve: int, at: Any) -> pd.DataFrame:
        self._require_theorem()
        x, unit = self._points(curve, at, self.extent(curve))
        if overshoot(unit).any():
            support = support_text(self.fit.layout, self.fit.layout.curves[curve].term)
            raise ValueError(
                f"The bias terms exist only inside the support of {support}."
            )
        grid, unit = self.fit.blocks[curve].grid, np.clip(unit, 0, 1)
        constant = theorem.boundary_constant(self.fit, curve, unit)
        curvature = np.interp(
            unit, grid.nodes, theorem.curvature(self.inference, curve)
        )
        delta = theorem.deltas(self.inference, curve)[self.norm]
        return pd.DataFrame(
            {
                "x": self.axis(curve).restore(x),
                "C_K2": constant,
                "second_derivative": curvature,
                "delta": delta,
                "bias": (self.fit.bandwidths[curve] * grid.span) ** 2
                * (constant * curvature / 2 + delta),
            }
        )

    def windows(self, curve: int) -> pd.DataFrame:
        block, bandwidth = self.fit.blocks[curve], self.fit.bandwidths[curve]
        grid = block.grid
        return pd.DataFrame(
            {
                "x": self.axis(curve).restore(grid.lower + grid.span * grid.nodes),
                "half_width": grid.span * block.windows(bandwidth),
                "widened": block.floor > bandwidth,
                "rows": block.rows,
            }
        )


def _through_link(table: pd.DataFrame, family: Any) -> pd.DataFrame:
    means = {
        name: families.mean_of(family, table[name].to_numpy())
        for name in ("estimate", "corrected", "lower", "upper")
    }
    return table.assign(
        estimate=means["estimate"],
        bias=means["estimate"] - means["corrected"],
        se=table["se"] / np.abs(family.link.deriv(means["estimate"])),
        corrected=means["corrected"],
        corrected_se=table["corrected_se"]
        / np.abs(family.link.deriv(means["corrected"])),
        lower=np.minimum(means["lower"], means["upper"]),
        upper=np.maximum(means["lower"], means["upper"]),
    )
