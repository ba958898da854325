"""A formula together with all that it learned from the data, and none of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssbf_stats._input.checks import listing
from ssbf_stats._input.coding import Coding, code_terms
from ssbf_stats._input.columns import Axis, Labels, recode
from ssbf_stats._input.formula import Formula, SmoothTerm
from ssbf_stats._input.survey import Extent, LevelSet, Survey
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array

# Small enough that a chunk's working arrays stay in the processor's cache.
CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a table, with factors as codes of the design's levels."""

    at: slice
    values: dict[str, Array]
    weights: Array
    offset: Array | float
    response: Array
    trials: Array | None

    def __len__(self) -> int:
        return len(self.weights)


@dataclass(frozen=True)
class Design:
    """`supports` has one interval per smooth term.

    `main_effects` gives, for each factor in a ``by=``, the term that holds its means.
    """

    formula: Formula
    coding: Coding
    levels: dict[str, list[Any]]
    axes: dict[str, Axis]
    main_effects: dict[str, str]
    supports: list[tuple[float, float]]
    response_mean: float
    response_range: tuple[float, float]
    nobs: int
    missing: int
    weightless: int

    def chunks(self, table: Table, order: Array | None = None) -> Iterator[Chunk]:
        """The table's rows, or those at `order`, a cache-sized chunk at a time."""
        if not len(table):
            return
        variables = {code: self._conform(code, table) for code in table.variables}
        for start in range(0, len(table) if order is None else len(order), CHUNK_ROWS):
            at = slice(start, start + CHUNK_ROWS)
            rows = at if order is None else order[at]
            values = {code: column[rows] for code, column in variables.items()}
            extras = {role: column[rows] for role, column in table.extras.items()}
            ones = np.ones(len(range(len(table))[at] if order is None else order[at]))
            weights, offset = extras.get("weights", ones), extras.get("offset", 0.0)
            if "exposure" in extras:
                offset = offset + np.log(extras["exposure"])
            response, *failures = (values.get(c, ones) for c in self.formula.response)
            trials = response + failures[0] if failures else None
            if trials is not None:
                response, weights = response / trials, weights * trials
            yield Chunk(at, values, weights, offset, response, trials)

    def _conform(self, code: str, table: Table) -> Array:
        values, name = table.variables[code], self.formula.expressions[code].name
        if code in self.levels:
            if not isinstance(values, Labels):
                found, codes = np.unique(values, return_inverse=True)
                values = Labels(codes, found.tolist())
            return recode(values, self.levels[code], name)
        if isinstance(values, Labels):
            raise ValueError(
                f"{name} holds {listing(values.levels, 3)}, but was numeric in the "
                "model's data: convert it with pd.to_numeric."
            )
        self.axes[code].require(table.axes[code], name)
        return values


def make_design(formula: Formula, survey: Survey) -> Design:
    if survey.nobs < 2:
        raise ValueError(
            f"Too few rows: {survey.nobs} are usable, after dropping {survey.missing} "
            f"with missing values and {survey.weightless} with zero weight. Check the "
            "subset, and remove columns that are mostly empty from the formula."
        )
    found = survey.variables
    for code in formula.expressions:
        _check_variable(formula, code, found[code])
    terms, main_effects = list(formula.parametric), {}
    for term in formula.smooths:
        # The levels' curves are centred, so their means need a term of their own.
        if term.by and isinstance(found[term.by], LevelSet):
            mains = [codes[0] for codes in terms if len(codes) == 1]
            same = [
                code for code in mains if _same_factor(formula, found, code, term.by)
            ]
            main_effects[term.by] = same[0] if same else term.by
            if not same:
                terms.append((term.by,))
    coding = code_terms(terms, formula.intercept, survey)
    if formula.smooths and not coding.constant.any():
        raise ValueError(
            "Smooth terms are centred, so the model needs an intercept: "
            "remove '0 +' or '- 1'."
        )
    response = [found[code] for code in formula.response]
    counted = len(response) == 2
    total = sum(r.total[0] for r in response) if counted else survey.nobs
    return Design(
        formula,
        coding,
        {code: v.levels for code, v in found.items() if isinstance(v, LevelSet)},
        {code: v.axis for code, v in found.items() if isinstance(v, Extent)},
        main_effects,
        [_support(term, found[term.covariate]) for term in formula.smooths],
        float(response[0].total[0] / total),
        (float(min(r.lowest[0] for r in response)), float(response[0].highest[0])),
        survey.nobs,
        survey.missing,
        survey.weightless,
    )


def _same_factor(
    formula: Formula, found: dict[str, Any], first: str, second: str
) -> bool:
    return (
        isinstance(found[first], LevelSet)
        and found[first].present == found[second].present
        and formula.expressions[first].columns == formula.expressions[second].columns
    )


def _check_variable(formula: Formula, code: str, variable: Extent | LevelSet) -> None:
    name = formula.expressions[code].name
    if isinstance(variable, LevelSet):
        _check_levels(name, variable.levels)
        return
    linear = any(code in codes for codes in formula.parametric)
    multiplies = any(code == term.by for term in formula.smooths)
    if variable.axis.kind != "number" and (
        linear or multiplies or code in formula.response
    ):
        raise ValueError(
            f"{name} holds {variable.axis.kind}s, which only s() accepts. Write "
            f"s({code}), convert it to a number of days, or wrap it in C()."
        )
    if multiplies and len(variable.lowest) > 1:
        raise ValueError(f"by={code} must be a single column.")
    constant = (variable.lowest == variable.highest).all()
    if code in formula.response:
        if constant and len(formula.response) == 1:
            raise ValueError(
                f"The response {code} is constant ({variable.lowest[0]:g}) on the rows "
                "used, so there is nothing to fit. Check the subset and the column."
            )
    elif constant and (formula.intercept or not linear):
        raise ValueError(
            f"{name} is constant ({variable.lowest[0]:g}) on the rows used: remove its term."
        )


def _check_levels(name: str, levels: list[Any]) -> None:
    if len(levels) < 2:
        raise ValueError(
            f"{name} is constant ({levels[0]!r}) on the rows used: remove its term."
        )
    seen: dict[str, Any] = {}
    for level in levels:
        twin = seen.setdefault(str(level).strip(), level)
        if twin is not level:
            raise ValueError(
                f"{name} has the levels {twin!r} and {level!r}, which differ only in "
                "spaces or type. Merge them with .astype(str).str.strip(), or rename one."
            )


def _support(term: SmoothTerm, extent: Extent) -> tuple[float, float]:
    lowest, highest = float(extent.lowest[0]), float(extent.highest[0])
    if term.support is None:
        return lowest, highest
    name = f"The support of {term.label}"
    ends = (
        extent.axis.read(term.support, name) if np.shape(term.support) == (2,) else None
    )
    if ends is None or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(
            f"{name} must be (lower, upper) with lower < upper, got {term.support!r}."
        )
    if not term.periodic and (lowest < ends[0] or highest > ends[1]):
        outside = extent.axis.restore(
            np.array([lowest if lowest < ends[0] else highest])
        )
        raise ValueError(
            f"{name} is {term.support!r}, but the data has {outside[0]}. Widen the "
            "support, or leave such rows out with subset=."
        )
    return float(ends[0]), float(ends[1])
