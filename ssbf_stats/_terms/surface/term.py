"""A function of two covariates, bilinear between the nodes of a product grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ssbf_stats._input.formula.terms import SmoothTerm
from ssbf_stats._input.reading.design import Design
from ssbf_stats._terms.by import Assignment
from ssbf_stats._terms.component import (
    EMPTY,
    MAX_EDF_SHARE,
    Component,
    Coverage,
    Modes,
    Priors,
)
from ssbf_stats._terms.covariate import Covariate
from ssbf_stats._terms.grids.grid import Grid
from ssbf_stats._terms.grids.placement import blended_grid, exact_grid
from ssbf_stats._terms.grids.sketch import Sketch
from ssbf_stats._terms.hats import corner_nodes
from ssbf_stats._terms.labels import ComponentName
from ssbf_stats._terms.smooth import Binned, Resolution, Smooth
from ssbf_stats._terms.surface.priors import power_law, spectra, waves
from ssbf_stats._typing import FloatArray, Points, Record

_DEFAULT_POINTS = 31
# Twice mgcv's default basis. The choice of smoothing adds more where they are used.
_FIRST_MODES = 60
# Nodes along each covariate are this many times n^(1/15). They grow so slowly because a fit
# costs the sixth power of their number.
_NODE_RATE = 13
# Where that makes the first number or more, the second is tried first, at a third of the cost.
_COSTLY_NODES, _TRIAL_NODES = 25, 21
# All components share a budget of nodes. The rest are limits along each covariate.
_NODE_BUDGET, _MIN_NODES, _MAX_REFINED_NODES, _MAX_NODES = 2500, 11, 33, 41
# The secants of extrapolation span this share of the domain.
_SECANT = 0.15
# What other terms hold of a covariate's main effect.
NOTHING, LINE, CURVE = 0, 1, 2


@dataclass(frozen=True)
class Surface(Component):
    """Nodes run through the second covariate fastest.

    `held` says for each covariate what other terms hold of its main effect. The surface
    leaves that out: beside both curves it averages zero along either covariate, and is
    the interaction alone.
    """

    held: tuple[int, int]

    saved_fields = (*Component.saved_fields, "held")

    @cached_property
    def _shape(self) -> tuple[int, int]:
        return self.grids[0].size, self.grids[1].size

    def _margin(self, axis: int) -> FloatArray:
        """The weights of one covariate's nodes in a mean over the sample."""
        return np.asarray(self.share.reshape(self._shape).sum(1 - axis))

    def _line(self, axis: int) -> FloatArray:
        """A covariate less its mean, at all nodes."""
        nodes = self.grids[axis].nodes
        centred = np.expand_dims(nodes - self._margin(axis) @ nodes, 1 - axis)
        return np.broadcast_to(centred, self._shape).ravel()

    @cached_property
    def null_space(self) -> FloatArray:
        """The columns are the constant and each line that no other term holds."""
        unheld = [k for k in (0, 1) if self.held[k] == NOTHING]
        lines = [self._line(k) for k in unheld if not self.grids[k].periodic]
        return np.column_stack([np.ones(self.size), *lines])

    def _without_held(self, values: FloatArray) -> FloatArray:
        """Subtract from functions at the nodes, (M, k), what other terms hold of them."""
        for axis in (0, 1):
            if self.held[axis] == CURVE:
                table = values.reshape(*self._shape, -1)
                mean = np.tensordot(self._margin(1 - axis), table, (0, 1 - axis))
                values = (table - np.expand_dims(mean, 1 - axis)).reshape(values.shape)
            elif self.held[axis] == LINE:
                # Under the product of the margins, the other covariate's line has no part in it.
                line = self._line(axis)
                weighted = np.kron(self._margin(0), self._margin(1)) * line
                values = values - np.outer(line, weighted @ values) / (weighted @ line)
        return values

    @cached_property
    def _waves(self) -> tuple[FloatArray, FloatArray]:
        values, frequencies = waves(self.grids)
        return self._without_held(values), frequencies

    @cached_property
    def _prior_factor(self) -> FloatArray:
        """This F (M, M) makes FF' the covariance of a thin-plate prior at the nodes."""
        values, frequencies = waves(self.grids)
        spectrum = power_law((frequencies**2).sum(0), 2)
        # What is finer than the waves gets their least variance, so that no mode is lost.
        # A product of two waves has the mean square 1/4.
        finer = self.size * spectrum.min() * np.eye(self.size) / 4
        covariance = (values * spectrum) @ values.T + finer
        return self._without_held(np.linalg.cholesky(covariance))

    def modes(self, gram: FloatArray) -> Modes:
        # Rank is told from the eigenvalues alone, so the threshold clears their rounding.
        return self.modes_of(self._prior_factor, gram, 1e-11)

    def first_modes(self) -> int:
        return _FIRST_MODES

    def _quadratics(self) -> list[tuple[FloatArray, float]]:
        """Return the product x z alone and all quadratics, which waves only approach.

        Each is a factor (M, k) of a covariance, with its prior weight.
        """
        if any(grid.periodic for grid in self.grids):
            return []
        x, z = self._line(0), self._line(1)
        powers = self._without_held(np.column_stack([x * z, x**2, z**2]))
        return [(powers[:, :1], 1.0), (powers, 2.0)]

    def priors(self, projection: FloatArray) -> Priors:
        values, frequencies = self._waves
        projected = projection @ values
        shapes = [(projection @ f, weight) for f, weight in self._quadratics()]
        for spectrum, weight in spectra(frequencies):
            # The constant wave is the largest, and is projected out.
            used = spectrum > 1e-12 * spectrum[1:].max()
            shapes.append((projected[:, used] * np.sqrt(spectrum[used]), weight))
        covariances = np.array([factor @ factor.T for factor, _ in shapes])
        return Priors(covariances, np.array([weight for _, weight in shapes]))

    def unresolved_share(self, edf: float) -> float:
        exact, size = all(grid.exact for grid in self.grids), max(self._shape)
        finer = not exact and SurfaceTerm.finer_size(size) > size
        return float(finer and edf > MAX_EDF_SHARE * self.occupied.sum())

    @property
    def is_on_trial(self) -> bool:
        wanted = _NODE_RATE * self.counts.sum() ** (1 / 15)
        return bool(wanted >= _COSTLY_NODES and max(self._shape) == _TRIAL_NODES)

    def anchors(self, bandwidth: float) -> FloatArray:
        return self.domain + _SECANT * (self.domain[:, ::-1] - self.domain)

    def slopes(self) -> dict[str, FloatArray]:
        first, second = (grid.differentiation() for grid in self.grids)
        along = np.kron(first, np.eye(len(second))), np.kron(np.eye(len(first)), second)
        labels = [f"{self.label}: {covariate.code}" for covariate in self.covariates]
        return dict(zip(labels, along, strict=True))

    def default_points(self, ends: FloatArray) -> list[FloatArray]:
        return _crossed(
            map(Covariate.evenly, self.covariates, ends, [_DEFAULT_POINTS] * 2)
        )

    def band_points(self, ends: FloatArray) -> list[FloatArray]:
        return _crossed(
            grid.nodes[(grid.nodes >= lower) & (grid.nodes <= upper)]
            for grid, (lower, upper) in zip(self.grids, ends, strict=True)
        )

    def read_points(self, at: Points) -> list[FloatArray]:
        argument = f"The argument at of {self.label}"
        columns = (
            at if isinstance(at, tuple) else np.atleast_2d(np.asarray(at, object)).T
        )
        if len(columns) != 2:
            raise ValueError(
                f"{argument} needs points of both covariates: give a frame or dict with their "
                "columns, a tuple of two vectors, or a matrix with two columns."
            )
        pairs = zip(self.covariates, columns, strict=True)
        points = [c.read(list(np.ravel(column)), argument) for c, column in pairs]
        return list(np.broadcast_arrays(*points))

    def point_columns(self, x: list[FloatArray]) -> dict[str, FloatArray | pd.Index]:
        return {c.name: c.axis.restore(x[k]) for k, c in enumerate(self.covariates)}


def _crossed(along: Iterable[FloatArray]) -> list[FloatArray]:
    """Return every pair of a point along each covariate, as an array per covariate."""
    return [points.ravel() for points in np.meshgrid(*along, indexing="ij")]


@dataclass(frozen=True)
class SurfaceTerm(Smooth):
    """``s(x, z)``, with or without ``by=``. It is penalised under every method."""

    takes_bandwidth = False

    @classmethod
    def theorem_obstacle(cls, spec: SmoothTerm) -> str | None:
        return f"the surface {spec.label}"

    @classmethod
    def first_size(cls, nobs: float, components: int, given: int | None) -> int:
        if given:
            return min(given, _MAX_NODES)
        wanted = _NODE_RATE * nobs ** (1 / 15)
        wanted = _TRIAL_NODES if wanted >= _COSTLY_NODES else wanted
        return max(int(min(wanted, (_NODE_BUDGET / components) ** 0.5)), _MIN_NODES)

    @classmethod
    def finer_size(cls, size: int) -> int:
        finer = min(3 * size // 2, _MAX_REFINED_NODES)
        # A last short step would cost more than all the grids before it, and gain little.
        return finer if 2 * finer**2 >= 3 * size**2 else size

    @classmethod
    def place_nodes(
        cls,
        design: Design,
        position: int,
        sketches: Sequence[Sketch],
        resolution: Resolution,
    ) -> tuple[Grid, ...]:
        term, grids = design.formula.smooths[position], []
        for axis, sketch in enumerate(sketches):
            code, support = term.covariates[axis], design.supports[position][axis]
            if len(sketch.values) < 3:
                raise ValueError(
                    f"{term.label} needs at least 3 distinct values of {code}, but has "
                    f"{len(sketch.values)}. Use it as by=C({code}) of a curve instead"
                    + (
                        f", in a column that crosses it with {term.by}."
                        if term.by
                        else "."
                    )
                )
            arguments = support, term.periodic[axis], sketch, resolution.size
            grids.append(
                exact_grid(*arguments) or blended_grid(*arguments, graded=False)
            )
        return tuple(grids)

    def _held(self, by_levels: bool = True) -> tuple[int, int]:
        """Curves, earlier surfaces and linear terms hold a covariate's effect, at the same by=.

        With `by_levels`, the functions of all levels of a factor hold the effect in all rows.
        """
        if self.spec.interaction:
            return CURVE, CURVE
        formula = self.design.formula

        def meanings(codes: Sequence[str | None]) -> list[object]:
            return [formula.expressions[code].meaning for code in codes if code]

        by = meanings([self.spec.by])
        smooth = [
            meaning
            for k, term in enumerate(formula.smooths)
            if meanings([term.by]) == by
            or (by_levels and not by and term.by in self.design.levels)
            if len(term.covariates) == 1 or (k < self.position and not term.interaction)
            for meaning in meanings(term.covariates)
        ]
        linear = [set(meanings(codes)) for codes in formula.parametric]

        def holder(axis: int) -> int:
            covariate = meanings(self.spec.covariates)[axis]
            if covariate in smooth:
                return CURVE
            has_line = {covariate, *by} in linear and not self.spec.periodic[axis]
            return LINE if has_line else NOTHING

        return holder(0), holder(1)

    def tally(
        self, binned: Binned, weights: FloatArray | None, frequency: FloatArray | None
    ) -> FloatArray:
        """Return the binned counts and weights at each corner, stacked as (2, raw size)."""
        level, multiplier = binned.assignment
        used = Assignment(
            level, None if multiplier is None else 1.0 * (multiplier != 0)
        )
        hats = self.entries(Binned(binned.locations, used), 0)

        def summed(factor: FloatArray | None) -> FloatArray:
            total = np.zeros(self.raw_size)
            for first, values in hats.entries:
                values = values if factor is None else values * factor
                total[first:] += np.bincount(hats.cell, values, self.raw_size - first)
            return total

        counts = summed(frequency)
        return np.array([counts, counts if weights is None else summed(weights)])

    def component(
        self, name: ComponentName, start: int, tally: FloatArray, domain: FloatArray
    ) -> Component:
        nodes = corner_nodes(self.grids)
        counts, mass = (np.maximum(np.bincount(nodes, line), 0.0) for line in tally)
        distinct = int(min(np.count_nonzero(counts > EMPTY), round(counts.sum())))
        if distinct < 6:
            raise ValueError(
                f"{name.label} has {distinct} distinct points, and a surface "
                "needs at least 6. Use linear terms."
            )
        place = name, self.covariates, self.by, start
        return Surface(*place, counts, mass, distinct, domain, True, self._held())

    def restore(self, name: ComponentName, start: int, record: Coverage) -> Component:
        # Files that do not say what was held were fitted without regard to curves by level.
        fields: Record = {"held": self._held(by_levels=False), **record}
        return Surface(name, self.covariates, self.by, start, **fields)
