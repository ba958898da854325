"""What the model must know of all rows before it can bin any: ranges and levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssbf_stats._input.columns import Axis, Labels
from ssbf_stats._input.table import Table
from ssbf_stats._typing import Array


@dataclass(frozen=True)
class Extent:
    """Minimum, maximum and sum of each column of a numeric variable."""

    lowest: Array
    highest: Array
    total: Array
    axis: Axis

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            self.total + other.total,
            self.axis,
        )


@dataclass(frozen=True)
class LevelSet:
    """The levels that occur, and the order that the column declares, if any."""

    present: frozenset[Any]
    declared: list[Any] | None
    contrast: Any

    def __add__(self, other: "LevelSet") -> "LevelSet":
        declared = self.declared if self.declared == other.declared else None
        return LevelSet(self.present | other.present, declared, self.contrast)

    @property
    def levels(self) -> list[Any]:
        if self.declared is not None:
            return [level for level in self.declared if level in self.present]
        try:
            return sorted(self.present)
        except TypeError:
            return sorted(self.present, key=repr)


@dataclass(frozen=True)
class Survey:
    """Counts of used and dropped rows, and a description of each variable."""

    nobs: int
    missing: int
    weightless: int
    variables: dict[str, Any]

    @classmethod
    def of(cls, table: Table) -> "Survey":
        variables = {
            code: _describe(values, table.axes[code])
            for code, values in table.variables.items()
            if len(table)
        }
        return cls(len(table), table.missing, table.weightless, variables)

    def __add__(self, other: "Survey") -> "Survey":
        variables = {**other.variables, **self.variables}
        for code in self.variables.keys() & other.variables.keys():
            if type(variables[code]) is not type(other.variables[code]):
                raise ValueError(
                    f"{code} is numeric in some partitions and not in others: "
                    "give the column one dtype."
                )
            variables[code] += other.variables[code]
        return Survey(
            self.nobs + other.nobs,
            self.missing + other.missing,
            self.weightless + other.weightless,
            variables,
        )


def _describe(values: Array | Labels, axis: Axis) -> Extent | LevelSet:
    if isinstance(values, Labels):
        occurs = np.zeros(len(values.levels), bool)
        occurs[values.codes] = True
        present = frozenset(values.levels[code] for code in np.flatnonzero(occurs))
        return LevelSet(
            present, values.levels if values.ordered else None, values.contrast
        )
    lowest, highest, total = (
        np.atleast_1d(f(values, 0)) for f in (np.min, np.max, np.sum)
    )
    return Extent(lowest, highest, total, axis)
