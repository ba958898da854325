"""From the first pass to the curves' blocks, refusing models that the data cannot fit."""

import numpy as np

from ssbf_stats._core.blocks import Block, make_block
from ssbf_stats._core.identification import Collinearity, identify
from ssbf_stats._core.sums import Sums
from ssbf_stats._fitting.layout import Layout
from ssbf_stats._fitting.passes import Occupancy


def make_blocks(layout: Layout, sums: Sums, occupancy: Occupancy) -> list[Block]:
    """The curves' blocks, once the model is known to be identified."""
    design, blocks = layout.design, []
    for curve, start in zip(layout.curves, layout.starts, strict=False):
        grid, first = layout.grids[curve.term], layout.raw_start(curve)
        blocks.append(
            make_block(
                grid, start, occupancy.moments[:, first : first + len(grid.edges) - 1]
            )
        )
    needed = len(design.coding.names) + 2 * len(blocks) + 1 + bool(blocks)
    if design.nobs < needed:
        raise ValueError(
            f"Too few rows: {design.nobs} are usable ({design.missing} have missing "
            f"values), and this model needs at least {needed}. Remove terms or add data."
        )
    for curve, block in zip(layout.curves, blocks, strict=True):
        if block.distinct < 3:
            raise _too_few_values(layout, curve.term, curve.label, block)
    varying = [
        layout.smooths[c.term].by is not None and c.level is None for c in layout.curves
    ]
    try:
        return identify(sums.gram, blocks, varying)
    except Collinearity as found:
        raise _collinear(layout, found) from None


def _collinear(layout: Layout, found: Collinearity) -> ValueError:
    coding = layout.design.coding
    names = coding.names + [curve.label for curve in layout.curves]
    terms = {k: term for term, span in coding.terms.items() for k in range(*span)}
    others = ", ".join(dict.fromkeys(terms.get(k, names[k]) for k in found.others))
    relation = f"is collinear with {others}" if others else "is constant or empty"
    return ValueError(
        f"{names[found.culprit]} {relation} on the rows used, so its effect cannot be "
        "told apart. Remove one of these terms, or merge levels that have no rows."
    )


def _too_few_values(layout: Layout, term: int, label: str, block: Block) -> ValueError:
    covariate, grid = layout.smooths[term].covariates[0], block.grid
    ends = grid.lower + grid.span * grid.nodes[block.occupied][[0, -1]]
    shown = " and ".join(f"{value:g}" for value in np.unique(ends))
    return ValueError(
        f"{label} needs at least 3 distinct values of {covariate}, but has "
        f"{block.distinct} (near {shown}). Use the linear term {covariate} or the "
        f"factor C({covariate}) instead."
    )
