"""How rows depend on one another: through group effects, serial errors, or both.

With D for the groupings' columns, the rows have the covariance

    σ² V,   V = W^(-1/2) R W^(-1/2) + D L L' D',

where R is the errors' correlation in time, and L L' the effects' covariance over σ².
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssbf_stats._dependence.groups.blocks import Block, blocks_of
from ssbf_stats._dependence.serial.autoregression import Correlation
from ssbf_stats._dependence.serial.specification import SerialModel
from ssbf_stats._dependence.serial.timeline import Timeline
from ssbf_stats._input.data.labels import look_up
from ssbf_stats._input.reading.design import Chunk, Design
from ssbf_stats._input.reading.table import Table
from ssbf_stats._rows.design_matrix import DesignMatrix
from ssbf_stats._terms.grouping import Grouping
from ssbf_stats._typing import BoolArray, FloatArray, IndexArray

# The levels of all groupings but the largest form a dense matrix.
MAX_FURTHER_LEVELS = 5000
CLUSTERS = "(clusters)"


class Parameters(NamedTuple):
    """The values that fix V.

    Attributes
    ----------
    root : (G, G)
        For the G groupings, the factor L of the covariance of one level's effects over σ².
        It may be singular. A fixed grouping has a one on the diagonal.
    correlation : Correlation
        That of the errors in time.
    """

    root: FloatArray
    correlation: Correlation

    @property
    def key(self) -> tuple[object, ...]:
        """What equal parameters share, for looking up what was computed at them."""
        root, serial = self
        return root.tobytes(), serial.partials.tobytes(), serial.nugget, serial.rate


@dataclass(frozen=True)
class Dependence:
    """The structure of V, without its `Parameters`. It is false for independent rows.

    Attributes
    ----------
    groupings, leading
        The groupings, of which the first `leading` share one factor. That factor may have
        any number of levels, since they are eliminated one by one.
    serial, timeline
        The model of the serial errors, and the rows' places in time.
    clusters
        The keys of a working grouping by the clusters of a robust covariance.
    """

    groupings: Sequence[Grouping] = ()
    leading: int = 0
    serial: SerialModel = field(default_factory=SerialModel)
    timeline: Timeline | None = None
    clusters: pd.Index | None = None

    def __bool__(self) -> bool:
        return bool(self.groupings or self.order)

    @property
    def order(self) -> int:
        """The order p of the serial errors, which is zero without any."""
        return self.serial.order

    @property
    def is_weighted(self) -> bool:
        """Whether V is no multiple of the identity, which fixed effects alone leave it."""
        return self.has_random or bool(self.order)

    @property
    def without_time(self) -> "Dependence":
        """The groupings alone, which are small enough to send to workers."""
        return Dependence(self.groupings, self.leading)

    @cached_property
    def sizes(self) -> IndexArray:
        """The number of levels of each grouping."""
        return np.array([grouping.size for grouping in self.groupings], np.intp)

    @cached_property
    def columns(self) -> list[slice]:
        """Where each grouping lies among the effects."""
        return [slice(a, b) for a, b in pairwise([0, *self.sizes.cumsum().tolist()])]

    @property
    def size(self) -> int:
        """The number of effects."""
        return int(self.sizes.sum())

    @property
    def further_levels(self) -> int:
        """The number of effects that do not belong to the leading groupings."""
        return int(self.sizes[self.leading :].sum())

    @property
    def fits_in_memory(self) -> bool:
        """Whether the dense part of the elimination is within its limit."""
        return self.further_levels <= MAX_FURTHER_LEVELS

    @cached_property
    def is_random(self) -> BoolArray:
        """Which groupings are random."""
        return np.array([grouping.random for grouping in self.groupings], bool)

    @property
    def effect_is_random(self) -> BoolArray:
        """The same for each of their effects."""
        return np.repeat(self.is_random, self.sizes)

    @cached_property
    def blocks(self) -> list[Block]:
        """The sets of random groupings whose effects are correlated."""
        return blocks_of(self.groupings)

    @property
    def has_random(self) -> bool:
        return bool(self.is_random.any())

    @property
    def has_fixed(self) -> bool:
        return not self.is_random.all()

    @property
    def unknowns(self) -> int:
        """How many variances, covariances and serial parameters there are to estimate."""
        return sum(block.unknowns for block in self.blocks) + self.serial.unknowns

    @property
    def independence(self) -> Parameters:
        """The parameters at which only the fixed effects are left."""
        return Parameters(
            np.diag(1.0 * ~self.is_random), Correlation.independent(self.order)
        )

    def for_each_level(
        self, small: FloatArray, values: FloatArray, first: int = 0
    ) -> FloatArray:
        """Multiply each level's rows of `values` by a matrix over the groupings, (G, G).

        The rows are the effects of the groupings from the `first` on.
        """
        if len(small) - first == 1:
            return small[first, first] * values
        start, product = self.columns[first].start, np.zeros(values.shape)
        spans = [slice(at.start - start, at.stop - start) for at in self.columns]
        for a, b in first + np.argwhere(small[first:, first:]):
            product[spans[a]] += small[a, b] * values[spans[b]]
        return product

    def cluster_levels(
        self, table: Table, rows: slice | IndexArray = slice(None)
    ) -> IndexArray | None:
        """Return these rows' levels of a working grouping by clusters, if there is one."""
        if self.clusters is None or not len(table):
            return None
        return look_up(self.clusters, table.extras["clusters"][rows, 0])

    def leading_levels(self, design: Design, table: Table) -> IndexArray:
        """Return each row's level of the factor that the leading groupings share."""
        if (factor := self.groupings[0].factor) == CLUSTERS:
            return np.asarray(self.cluster_levels(table))
        return np.asarray(design.column(factor, table))

    def matrix(self, chunk: Chunk, clusters: IndexArray | None = None) -> DesignMatrix:
        """Return these rows of D. A working grouping needs their `cluster_levels`."""
        if clusters is not None:
            chunk = replace(chunk, values={**chunk.values, CLUSTERS: clusters})
        pairs = zip(self.groupings, self.columns, strict=True)
        parts = [grouping.columns(chunk, at.start) for grouping, at in pairs]
        return DesignMatrix(np.empty((0, len(chunk))), parts, self.size)
