"""The columns of Z: the parametric pieces, then the hat functions of each curve."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ssbf_stats._core.grid import Grid
from ssbf_stats._core.rows import Rows, Stripe
from ssbf_stats._input.coding import Subterm, products
from ssbf_stats._input.design import Chunk, Design
from ssbf_stats._input.formula import SmoothTerm
from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Curve:
    """One estimated function: a smooth term, or one level's share of it."""

    label: str
    term: int
    level: int | None = None


def curves_of(design: Design) -> list[Curve]:
    smooths = design.formula.smooths
    sources = [design.formula.expressions[term.covariates[0]] for term in smooths]
    meanings = [(source.source, *source.columns) for source in sources]
    common = {m for m, term in zip(meanings, smooths, strict=True) if term.by is None}
    curves = []
    for position, term in enumerate(smooths):
        if term.by not in design.levels:
            curves.append(Curve(term.label, position))
            continue
        # Beside a curve for all rows, the first level is the reference.
        first = int(meanings[position] in common)
        common.add(meanings[position])
        levels = list(enumerate(design.levels[term.by]))[first:]
        curves += [Curve(f"{term.label}[{name}]", position, k) for k, name in levels]
    return curves


@dataclass(frozen=True)
class Binned:
    """A term's rows: their cells (through all levels), fractions and multipliers."""

    cell: Array
    fraction: Array
    multiplier: Array | None


@dataclass(frozen=True)
class Layout:
    """Rows are built in raw columns, which `to_model` maps to the model's.

    Raw columns have no contrasts, every level's curve, and both ends of a circle.
    """

    design: Design
    grids: list[Grid]

    @property
    def smooths(self) -> list[SmoothTerm]:
        return self.design.formula.smooths

    @cached_property
    def curves(self) -> list[Curve]:
        return curves_of(self.design)

    @cached_property
    def starts(self) -> list[int]:
        """The first model column of each curve, and the total width."""
        sizes = [self.grids[curve.term].size for curve in self.curves]
        return np.cumsum([len(self.design.coding.names), *sizes]).tolist()

    @cached_property
    def constant(self) -> Array:
        """Coefficients that add one to every fitted value."""
        return np.pad(
            self.design.coding.constant, (0, self.starts[-1] - self.starts[0])
        )

    @cached_property
    def _pieces(self) -> list[Subterm]:
        return sorted(
            self.design.coding.subterms, key=lambda piece: bool(piece.factors)
        )

    @cached_property
    def raw_starts(self) -> list[int]:
        """The first raw column of each smooth term, and the total width."""
        parametric = sum(piece.contrasts.shape[0] for piece in self._pieces)
        sizes = [
            len(grid.edges) * len(self.design.levels.get(term.by or "", [None]))
            for term, grid in zip(self.smooths, self.grids, strict=True)
        ]
        return np.cumsum([parametric, *sizes]).tolist()

    def owner(self, column: int) -> str:
        """The parameter or curve that a model column belongs to."""
        if column < self.starts[0]:
            return self.design.coding.names[column]
        return self.curves[bisect_right(self.starts, column) - 1].label

    def raw_start(self, curve: Curve) -> int:
        edges = len(self.grids[curve.term].edges)
        return self.raw_starts[curve.term] + (curve.level or 0) * edges

    @cached_property
    def _coding(self) -> sparse.csr_matrix:
        entries, start = [], 0
        for piece in self._pieces:
            part = piece.contrasts.tocoo()
            entries.append((part.data, part.row + start, part.col + piece.start))
            start += part.shape[0]
        for curve, first in zip(self.curves, self.starts, strict=False):
            grid = self.grids[curve.term]
            edge = np.arange(len(grid.edges))
            entries.append(
                (
                    np.ones(len(edge)),
                    self.raw_start(curve) + edge,
                    first + edge % grid.size,
                )
            )
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = (self.raw_starts[-1], self.starts[-1])
        return sparse.csr_matrix((values, (rows, columns)), shape)

    @cached_property
    def _is_raw(self) -> bool:
        """Whether raw and model columns are the same, which saves mapping them."""
        plain = not any(piece.factors for piece in self._pieces)
        return plain and self.raw_starts[-1] == self.starts[-1]

    def to_model(self, raw: Array) -> Array:
        """A vector of sums, or a symmetric matrix of them, in the model's columns."""
        return raw if self._is_raw else _apply(self._coding.T, raw)

    def to_raw(self, coef: Array) -> Array:
        """Coefficients, or a symmetric matrix over them, in raw columns."""
        return coef if self._is_raw else _apply(self._coding, coef)

    def units(self, chunk: Chunk) -> list[Array]:
        """Each smooth term's covariate on the scale where its support is [0, 1]."""
        pairs = zip(self.smooths, self.grids, strict=True)
        return [grid.to_unit(chunk.values[term.covariates[0]]) for term, grid in pairs]

    def bin(self, chunk: Chunk, units: list[Array] | None = None) -> list[Binned]:
        binned = []
        for term, grid, unit in zip(
            self.smooths, self.grids, units or self.units(chunk), strict=True
        ):
            cell, fraction = grid.locate(unit)
            by = chunk.values[term.by] if term.by else None
            if by is not None and term.by in self.design.levels:
                cell, by = cell + by * len(grid.edges), None
            binned.append(Binned(cell, fraction, by))
        return binned

    def rows(self, chunk: Chunk, binned: list[Binned] | None = None) -> Rows:
        dense, stripes, start = [np.empty((0, len(chunk)))], [], 0
        for piece in self._pieces:
            numbers = products(
                [chunk.values[code] for code in piece.numbers], len(chunk)
            )
            if piece.factors:
                cell = np.zeros(len(chunk), np.intp)
                for code in reversed(piece.factors):
                    cell = cell * len(self.design.levels[code]) + chunk.values[code]
                entries = [(start + k * piece.cells, x) for k, x in enumerate(numbers)]
                stripes.append(Stripe(cell, piece.cells, entries))
            else:
                dense.append(numbers - self.design.coding.shift[piece.columns, None])
            start += piece.contrasts.shape[0]
        for term, end in zip(
            binned or self.bin(chunk), self.raw_starts[1:], strict=True
        ):
            left, right = 1 - term.fraction, term.fraction
            if term.multiplier is not None:
                left, right = left * term.multiplier, right * term.multiplier
            stripes.append(
                Stripe(term.cell, end - start - 1, [(start, left), (start + 1, right)])
            )
            start = end
        return Rows(np.concatenate(dense), stripes, start)


def _apply(coding: Any, values: Array) -> Array:
    return coding @ values if values.ndim == 1 else coding @ (coding @ values).T
