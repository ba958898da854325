"""What gets worse without each tuned constant or special rule.

Usage: python benchmarks/ablation.py [NAME ...]

Each is removed in turn, and the scorecard's sections that it can touch are compared with
the unchanged code on the same samples. Given names, only their lines of
docs/results/ablation.csv are measured again. Changes are in per cent, and coverage in points.
"""

import argparse
import io
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass
from functools import cache
from unittest import mock

from common import DOCS, HERE  # isort: skip

import numpy as np
import pandas as pd
import pytest
import scorecard

from ssbf_stats._terms.component import Priors


@dataclass(frozen=True)
class Ablation:
    """`patches` maps dotted names within the package to what replaces them.

    `sections` are the scorecard's, run with this `method`. `tests` are those whose known
    answer needs the rule, as paths within tests/.
    """

    patches: dict
    sections: str = ""
    method: str = "simple"
    tests: str = ""


def unchanged(value):
    return value


SPARSITY, KERNEL = "_terms.curve.sparsity", "_terms.curve.kernel_smoother"
PILOT, CURVE, SHAPES = "_terms.curve.pilot", "_terms.curve.term", "_terms.curve.priors"
SURFACE, SPECTRA = "_terms.surface.term", "_terms.surface.priors"
PLACEMENT, AVERAGING = "_terms.grids.placement", "_smoothing.averaging"

ABLATIONS = {
    # Floors and the handover.
    "floor margin": Ablation({f"{SPARSITY}._MARGIN": 1.05}, "sparse awkward"),
    "floor of seven values": Ablation({f"{SPARSITY}._ENOUGH": 4}, "sparse awkward"),
    "floor of four even values": Ablation(
        {f"{SPARSITY}._ENOUGH_EVEN": 7},
        "sparse",
        tests="test_penalised.py::test_one_unlikely_event_decides_no_test",
    ),
    "floor of two cells": Ablation(
        {f"{SPARSITY}._MIN_CELLS": 1e-9}, "large", tests="test_bandwidths.py"
    ),
    "floor of information": Ablation({f"{SPARSITY}._MIN_INFORMATION": 1e-9}, "thin"),
    "floor of nodes with rows": Ablation(
        {f"{SPARSITY}._JUST_BEYOND": 1e-3},
        "given",
        tests="test_averaging.py::test_the_handover_blends_node_by_node",
    ),
    "lower floor for a given bandwidth": Ablation(
        {f"{SPARSITY}.Floors.for_given_bandwidth": unchanged},
        "given",
        tests="test_single_curve.py",
    ),
    "gradual handover": Ablation({f"{SPARSITY}._HANDOVER_START": 0.99}, "sparse given"),
    "spread of the handover": Ablation(
        {f"{SPARSITY}._spread": lambda grid, share, bandwidth: share}, "sparse given"
    ),
    # The kernel L, the boundary and the pilot.
    "L fades with widening": Ablation({f"{KERNEL}._MAX_WIDENING": 1e9}, "awkward thin"),
    "L fades with overlap": Ablation(
        {f"{KERNEL}._OVERLAP_FADE": (2, 3)}, "awkward given"
    ),
    "L fades near its singularity": Ablation(
        {f"{KERNEL}._SAFE_DETERMINANT": 1e-12},
        "given",
        tests="test_estimator.py::test_no_bandwidth_makes_the_system_singular "
        "test_departures.py::test_L_gives_way_as_the_bandwidth_nears_its_singularity",
    ),
    "guard of the corrected boundary": Ablation(
        {f"{KERNEL}._MAX_VARIANCE_RATIO": np.inf},
        tests="test_estimator.py::test_corrected_boundary_is_guarded",
    ),
    "wider pilot": Ablation({f"{PILOT}._RATIO": 1.0}, "dense"),
    "cap of the pilot": Ablation({f"{PILOT}._CAP": np.inf}, "dense"),
    "cap follows the spread": Ablation(
        {f"{PILOT}._length": lambda curve: 1.0}, "dense"
    ),
    "wider pilot in gaps and tails": Ablation(
        {f"{PILOT}._EVEN_COST": np.inf},
        "thin",
        tests="test_readable_curves.py::test_the_band_of_a_line_does_not_balloon",
    ),
    # A curve's prior shapes.
    "smoother splines": Ablation({f"{SHAPES}._ORDERS": (2,)}, "dense", "spline"),
    "Gaussian shapes": Ablation({f"{SHAPES}._LENGTHS": ()}, "sparse", "spline"),
    "four Gaussian lengths": Ablation(
        {f"{SHAPES}._LENGTHS": (0.1, 0.3)}, "sparse", "spline"
    ),
    "local splines": Ablation({f"{SHAPES}._LOCAL_WEIGHT": 1e-200}, "dense", "spline"),
    "weight of local splines": Ablation(
        {f"{SHAPES}._LOCAL_WEIGHT": 7.0}, "dense", "spline"
    ),
    "damping of tails": Ablation({f"{SHAPES}._ENOUGH_ROWS": 1e-9}, "real", "spline"),
    "no damping with many rows": Ablation(
        {f"{SHAPES}._ENOUGH_ROWS": np.inf}, "dense", "spline"
    ),
    "no damping of even designs": Ablation(
        {f"{SHAPES}._ENOUGH_SHARE": 1.0}, "sparse dense", "spline"
    ),
    "no damping in gaps": Ablation(
        {f"{SHAPES}._bridged": unchanged}, "sparse", "spline"
    ),
    "undamped bands": Ablation(
        {
            f"{SHAPES}.Priors": lambda shapes, weights, undamped=None: Priors(
                shapes, weights
            )
        },
        "thin",
        "spline",
    ),
    # Nodes and modes.
    "graded cells": Ablation({f"{PLACEMENT}._graded": unchanged}, "awkward"),
    "nodes by quantiles": Ablation({f"{PLACEMENT}._QUANTILES": 1}, "awkward"),
    "nodes at the values": Ablation(
        {f"{CURVE}.exact_grid": lambda *arguments: None},
        "sparse",
        tests="test_nodes.py",
    ),
    "no nodes at uneven values": Ablation({f"{PLACEMENT}._LEAST_GAP": 0.0}, "sparse"),
    "nodes grow with the rows": Ablation(
        {f"{CURVE}._NODE_RATE": 0.0}, "large", "spline", "test_nodes.py"
    ),
    "least number of nodes": Ablation({f"{CURVE}._USUAL_NODES": 21}, "dense"),
    "refinement of a penalised fit": Ablation(
        {f"{CURVE}.MAX_EDF_SHARE": np.inf}, "large", "spline"
    ),
    "basis grows with the edf": Ablation(
        {"_terms.component._MODES_PER_EDF": 0.0}, "large", "spline"
    ),
    # Surfaces.
    "ratios of length scales": Ablation({f"{SPECTRA}._RATIOS": {1.0: 1.0}}, "surfaces"),
    "Gaussian surfaces": Ablation({f"{SPECTRA}._LENGTHS": ()}, "surfaces"),
    "power-law surfaces": Ablation({f"{SPECTRA}._POWERS": ()}, "surfaces"),
    "waves beyond the support": Ablation({f"{SPECTRA}._INTERVAL": 1.0}, "surfaces"),
    "quadratic surfaces": Ablation(
        {f"{SURFACE}.Surface._quadratics": lambda self: []}, "surfaces"
    ),
    "more nodes for a precise surface": Ablation(
        {"_terms.component._NOTABLE": np.inf}, "large_surfaces"
    ),
    # The choice of smoothing.
    "handover of uneven curves": Ablation(
        {"_smoothing.imitation._UNEVEN": 0.0}, "awkward dependent"
    ),
    "charge for handing over": Ablation(
        {"_smoothing.bandwidths._USUAL_GAP": 0.0}, "real"
    ),
    "weight of the null space": Ablation(
        {f"{AVERAGING}._NULL_WEIGHT": 0.0}, "dense sparse", "spline"
    ),
    "discount of vast priors": Ablation(
        {f"{AVERAGING}._WIDEST": 1e300},
        tests="test_slips.py::test_a_covariate_beside_its_logarithm_gets_no_vast_prior",
    ),
    "weights as numbers of rows": Ablation(
        {"_smoothing.reference._pooled_deviance": lambda fit: 0.0}, "families"
    ),
    "allowance for overdispersion": Ablation(
        {"_smoothing.noise._ALPHA": 0.0}, tests="test_dispersion.py"
    ),
    "refinement of the grid": Ablation(
        {"_engine.resolution._UNRESOLVED": 2.0}, "large"
    ),
    # Quantiles.
    **{
        f"quantile: {name}": Ablation(
            {f"_losses.quantile.{constant}": value}, "hard_quantiles", "spline"
        )
        for name, (constant, value) in {
            "heavy nodes": ("histogram._HEAVY", 1.0),
            "lopsided spread": ("histogram._LOPSIDED", 1e9),
            "far residuals": ("location_scale._FAR", 1e300),
            "offset of the log scale": ("location_scale._OFFSET", 1e-9),
            "wider first bound": ("location_scale._FIRST_BOUND", 3.0),
            "least spread": ("calibration._LEAST_SPREAD", 0.0),
            "least variance": ("calibration._LEAST_VARIANCE", 0.0),
            "few rows in the tail": ("calibration.FEW_ROWS", 0.0),
            "pooled density": ("calibration._POOLED_ROWS", 1e-9),
        }.items()
    },
}


@cache
def baseline(section, method):
    return scorecard.score([section], [method])


class FailureCount:
    """A pytest plugin that counts the tests that fail."""

    count = 0

    def pytest_runtest_logreport(self, report):
        self.count += report.failed


def failing(tests):
    failures, paths = (
        FailureCount(),
        [f"{HERE.parent}/tests/{test}" for test in tests],
    )
    with redirect_stdout(io.StringIO()) as log:
        status = pytest.main([*paths, "--tb=no"], plugins=[failures])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        raise RuntimeError(log.getvalue())
    return failures.count


def measure(ablation):
    """One line of the table. RMSE is that of the section in which it rises most."""
    sections, line = ablation.sections.split(), {}
    before = [baseline(section, ablation.method) for section in sections]
    with ExitStack() as stack:
        for name, replacement in ablation.patches.items():
            stack.enter_context(mock.patch(f"ssbf_stats.{name}", replacement))
        after = [scorecard.score([section], [ablation.method]) for section in sections]
        failed = failing(ablation.tests.split()) if ablation.tests else np.nan
    if sections:
        table = scorecard.compare(pd.concat(after), pd.concat(before)).droplevel(
            "method"
        )
        section = table.RMSE.idxmax()
        line = {
            "section": section,
            **table.loc[section, ["RMSE", "its error", "worst", "worst scenario"]],
            **table[["coverage", "worst coverage"]].min(),
            "width": table.width.max(),
            "more failures": table["more failures"].sum(),
        }
    return line | {"failing tests": failed}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    names = parser.parse_args().names
    if unknown := set(names) - set(ABLATIONS):
        parser.error(f"unknown names {sorted(unknown)}: choose from {list(ABLATIONS)}")
    path, lines = DOCS / "results" / "ablation.csv", {}
    if names and path.exists():
        lines = pd.read_csv(path, index_col=0).to_dict("index")
    for name in names or ABLATIONS:
        lines[name] = measure(ABLATIONS[name])
        print(name, flush=True)
        # Written after each, so that an interrupted run keeps what it measured.
        order = [known for known in ABLATIONS if known in lines]
        table = pd.DataFrame.from_dict(lines, "index").loc[order].round(2)
        table.rename_axis("removed").to_csv(path)
