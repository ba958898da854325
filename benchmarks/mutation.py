"""How many random one-line bugs in the numerical layers does the test suite catch?

Usage: python benchmarks/mutation.py SEED COUNT [--quick]

Each mutant is applied to a temporary copy of the package. It counts if it raises, or
moves a public number of one of the `MODELS` by more than `TOLERANCE`; only then is the
suite run, up to its first failure. One process works at a time, forked so that the
libraries are imported once. That needs a Unix.
"""

import argparse
import ast
import copy
import gc
import importlib
import json
import multiprocessing
import os
import random
import resource
import shutil
import sys
import tempfile
import time
import warnings
from bisect import bisect
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from common import HERE, copula, publish

# isort: split
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

PACKAGE = "ssbf_stats"
LAYERS = ("_terms", "_engine", "_inference")
TOLERANCE = 1e-6
# Seconds of CPU, so that a busy machine does not pass for a hanging mutant.
FINGERPRINT_SECONDS, SUITE_SECONDS = 30, 400
MEMORY_BYTES = 3 * 2**30
# Tests run in rounds, split at these durations in seconds of CPU.
ROUNDS = (0.06, 0.25, 1.5)
# The last round is mostly simulations, which are not run for a smaller change than this.
VISIBLE = 0.01
# Durations and catches are kept between runs, to order the tests.
HISTORY = HERE.parent / ".pytest_cache" / "mutation.json"
# These are slow and check plumbing. Leaving them out can only lower the score.
LEFT_OUT = ("test_dask", "test_sklearn", "fresh_process", "import_is_light")


# The fingerprint


def model(formula, rows=300, fit=None, **arguments):
    """`fit` holds the arguments of ``fit``; the others go to ``from_formula``."""
    return formula, rows, arguments, fit or {}


def clustered(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


# To add a model, add a line. The columns are those of `sample`.
MODELS = [
    model("y ~ s(x1) + s(x2) + z + C(g)"),
    model("y ~ s(x1) + s(x2)", weights="w", norm="tilde", fit={"bw": "plugin++"}),
    model("y ~ s(x1) + s(twin)", norm="+", fit={"bw": 0.25, "cov_type": "asymptotic"}),
    model("y ~ s(x1) + s(dose)", fit={"bw": "aicc", "cov_type": "HC3"}),
    model("y ~ s(x1, by=g) + z", fit={"bw": "gcv", **clustered("firm")}),
    model("y ~ s(x1, by=z) + s(x2)", fit={"method": "local_linear", "bw": "pls"}),
    model(
        "y ~ s(x1, periodic=True, support=(0, 1)) + s(x2)",
        fit={"method": "nadaraya_watson", "kernel": "triangular", "cov_type": "HC1"},
    ),
    model(
        "y ~ s(x1) + s(skewed)",
        rows=3000,
        fit={"boundary": "corrected", "kernel": "epanechnikov"},
    ),
    model("y ~ s(x1, shape='concave') + s(dose)", fit={"method": "spline"}),
    model("y ~ s(x1) + re(firm) + fe(g)"),
    model("y ~ s(x1) + z", ar=1),
    model("y ~ s(x1, x2)", fit={"grid_size": 7, "cov_type": "HAC"}),
    model("event ~ s(x1) + s(x2) + z", rows=600, family=sm.families.Binomial()),
    model("visits ~ s(x2, by=g)", family=sm.families.Poisson(), exposure="w"),
    model(
        "cost ~ s(x1) + z",
        family=sm.families.Gamma(sm.families.links.Log()),
        fit={"cov_type": "HC2", "kernel": "triweight"},
    ),
    model(
        "event ~ x1 + z * g",
        family=sm.families.Binomial(sm.families.links.Probit()),
        offset="x2",
        fit=clustered(["firm", "dose"]),
    ),
]
ATTRIBUTES = (
    *("params", "bse", "pvalues", "scale", "df_resid", "df_model", "llf", "aic", "bic"),
    *("deviance", "null_deviance", "pearson_chi2", "rsquared", "rsquared_adj"),
    *("bandwidths", "edf", "widened", "delta", "converged", "fittedvalues", "resid"),
    *("resid_pearson", "resid_deviance", "leverage"),
)
# What to read from each fit besides its attributes, given the fit and some new rows.
READINGS = {
    "conf_int": lambda r, new: r.conf_int(),
    "wald_test_terms": lambda r, new: r.wald_test_terms().table,
    "components": lambda r, new: r.components(),
    "slopes": lambda r, new: r.components(deriv=1, bias_correct=False),
    "simultaneous": lambda r, new: r.component(0, simultaneous=True),
    "mean curve": lambda r, new: r.component(0, [-0.1, 0.4, 1.1], which="mean"),
    "difference": lambda r, new: r.difference(0, "b", "a"),
    "bias_terms": lambda r, new: r.bias_terms(0),
    "windows": lambda r, new: r.windows(0),
    "smooth_tests": lambda r, new: r.smooth_tests(),
    "marginal_effects": lambda r, new: r.marginal_effects(),
    "concurvity": lambda r, new: r.concurvity(),
    "partial_residuals": lambda r, new: r.partial_residuals(),
    "predict": lambda r, new: r.predict(new),
    "predict_terms": lambda r, new: r.predict_terms(new),
    "get_prediction": lambda r, new: r.get_prediction(new).summary_frame(),
    **{name: lambda r, new, name=name: getattr(r, name) for name in ATTRIBUTES},
}


def sample(rows):
    rng = np.random.default_rng(rows)
    x1, x2, x3 = copula(rng, rows, 3, 0.4).T
    z, g = rng.standard_normal(rows), rng.choice(["a", "b", "c"], rows)
    mean = np.sin(2 * np.pi * x1) + x2**2 + 0.5 * z + (g == "b")
    columns = {
        "twin": 0.77 * x1 + 0.23 * rng.uniform(size=rows),
        "dose": np.floor(9 * x2),
        "skewed": np.exp(3 * x3),
        "w": rng.uniform(0.5, 2, rows),
        "firm": rng.integers(0, 25, rows),
        "y": mean + rng.normal(0, 0.4, rows),
        "event": rng.binomial(1, special.expit(mean - 0.5)),
        "visits": rng.poisson(np.exp(1 + mean / 2)),
        "cost": rng.gamma(5, np.exp(mean / 3) / 5),
    }
    return pd.DataFrame({"x1": x1, "x2": x2, "z": z, "g": g, **columns})


def fingerprint():
    """For each model, every numeric column of every reading."""
    warnings.simplefilter("ignore")
    package = importlib.import_module(PACKAGE)
    assert Path(package.__file__).is_relative_to(Path.cwd()), package.__file__
    for formula, rows, arguments, options in MODELS:
        data, numbers = sample(rows), {}
        new = data[:20].assign(x1=np.linspace(-0.1, 1.1, 20))
        built = package.AdditiveSSBF.from_formula(formula, data, **arguments)
        results = built.fit(**options)
        for name, read in READINGS.items():
            try:
                value = read(results, new)
            except ValueError:
                # Not every reading applies to every model. A new refusal loses a key.
                continue
            table = pd.DataFrame([value] if np.isscalar(value) else value)
            for column, values in table.infer_objects().items():
                if values.dtype.kind in "biuf":
                    numbers[name, column] = values.to_numpy(float)
        yield numbers


def change_from(original):
    """The largest change in any model, or the first that is large enough to be visible."""
    change = 0.0
    for before, after in zip(original, fingerprint(), strict=True):
        if (change := max(change, largest_change(before, after))) >= VISIBLE:
            break
    return change


def largest_change(before, after):
    """Relative to each column's largest value; infinite if shapes or gaps differ."""
    if before.keys() != after.keys():
        return np.inf
    changes = [0.0]
    for key, old in before.items():
        new, finite = after[key], np.isfinite(old)
        if not np.array_equal(finite, np.isfinite(new)):
            return np.inf
        if finite.any():
            # The floor keeps rounding error around an exact zero from counting.
            size = max(np.abs(old[finite]).max(), 1e-6)
            changes.append(np.abs(new[finite] - old[finite]).max() / size)
    return max(changes)


# The mutants

OPERATORS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.FloorDiv: ast.Mult,
    ast.Pow: ast.Mult,
    ast.BitAnd: ast.BitOr,
    ast.And: ast.Or,
    ast.Or: ast.And,
}
COMPARISONS = {
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}
EXTREMES = {"min": "max", "minimum": "maximum", "argmin": "argmax"}
EXTREMES |= {high: low for low, high in EXTREMES.items()}


@dataclass(frozen=True)
class Mutant:
    """`path` is relative to the package, and `node` is the code that `new` replaces."""

    path: Path
    node: ast.AST
    new: ast.AST

    def apply(self, source):
        node, lines = self.node, source.splitlines(keepends=True)
        text = ast.unparse(self.new)
        text = f"({text})" if isinstance(node, ast.expr) else text
        head = b"".join(lines[: node.lineno - 1])
        head += lines[node.lineno - 1][: node.col_offset]
        tail = b"".join(lines[node.end_lineno - 1 :])[node.end_col_offset :]
        return head + text.encode() + tail


def changed(node, **fields):
    node = copy.copy(node)
    vars(node).update(fields)
    return node


def replacements(node):
    """The bugs that one node can have."""
    if type(getattr(node, "op", None)) in OPERATORS:
        yield changed(node, op=OPERATORS[type(node.op)]())
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
            yield node.left
        case ast.AugAssign():
            yield ast.Pass()
        case ast.UnaryOp(op=ast.USub() | ast.Not() | ast.Invert()):
            yield node.operand
        case ast.Compare(ops=[op]) if type(op) in COMPARISONS:
            yield changed(node, ops=[COMPARISONS[type(op)]()])
        case ast.Constant(value=int(value)) if not isinstance(value, bool):
            yield ast.Constant(value + 1)
        case ast.Constant(value=float(value)):
            yield ast.Constant(2 * value or 1.0)
        case ast.Call(func=ast.Name(id=name)) if name in EXTREMES:
            yield changed(node, func=ast.Name(EXTREMES[name]))
        case ast.Attribute(attr=name) if name in EXTREMES:
            yield changed(node, attr=EXTREMES[name])


def computing(node):
    """The nodes below this one, without annotations and messages."""
    skipped = [getattr(node, name, None) for name in ("annotation", "returns")]
    for child in ast.iter_child_nodes(node):
        if child not in skipped and not isinstance(child, ast.Raise | ast.JoinedStr):
            yield child
            yield from computing(child)


def all_mutants(package):
    paths = sorted(path for name in LAYERS for path in package.glob(f"{name}/**/*.py"))
    return [
        Mutant(path.relative_to(package), node, new)
        for path in paths
        for node in computing(ast.parse(path.read_bytes()))
        if isinstance(node, ast.expr | ast.stmt) and node.lineno == node.end_lineno
        for new in replacements(node)
    ]


# Running them


def isolated(task, folder, seconds):
    """What `task` returns in a silent child process in `folder`; None if that dies."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def run():
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
        os.chdir(folder)
        sys.dont_write_bytecode, sys.pycache_prefix = False, str(folder / "bytecode")
        sys.path.insert(0, str(folder))
        os.environ["PYTHONPATH"] = str(folder)
        with open(folder / "log.txt", "w") as log:
            for stream in (1, 2):
                os.dup2(log.fileno(), stream)
        sender.send(task())

    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return None
    finally:
        child.join()


def file_of(test):
    return test.partition("::")[0]


class Suite:
    """Runs the tests, in an order learnt from earlier mutants. A pytest plugin."""

    def __init__(self, folder):
        seconds, catches = (
            json.loads(HISTORY.read_text()) if HISTORY.exists() else ({}, {})
        )
        self.folder, self.seconds, self.catches = folder, seconds, Counter(catches)
        self.module, self.thorough, self.failure = "", True, None
        self.sound, self.started = set(), 0.0

    def first_failure(self, module, thorough):
        """The test that notices the mutant now in `module`, if any does."""
        self.module, self.thorough = module, thorough
        if failure := self._failure_in("tests"):
            self.catches.update([f"{module} {file_of(failure)}", file_of(failure)])
        HISTORY.parent.mkdir(exist_ok=True)
        HISTORY.write_text(json.dumps([self.seconds, self.catches]))
        return failure

    def require_sound(self, failure):
        """A test that fails on the original as well has caught nothing."""
        self.thorough = True
        selection = "tests" if failure == "time-out" else failure
        if selection not in self.sound and self._failure_in(selection):
            sys.exit(f"Without any mutant, the suite fails too: {failure}")
        self.sound.add(selection)

    def _failure_in(self, selection):
        outcome = isolated(partial(self._run, selection), self.folder, SUITE_SECONDS)
        failure, self.seconds = outcome or ("time-out", self.seconds)
        return failure

    def _run(self, selection):
        options = ["-xq", "--tb=no", "--assert=plain", "-pno:cacheprovider"]
        options += [f"--ignore-glob=*{name}.py" for name in LEFT_OUT]
        status = pytest.main([*options, selection], plugins=[self])
        return self.failure or (selection if status else None), self.seconds

    def pytest_collection_modifyitems(self, items):
        def rank(test):
            file = file_of(test.nodeid)
            turn = bisect(ROUNDS, self.seconds.get(test.nodeid, 0.1))
            return (
                turn,
                -self.catches[f"{self.module} {file}"],
                -self.catches[file],
                file,
            )

        items[:] = [
            test
            for test in sorted(items, key=rank)
            if not any(name in test.nodeid for name in LEFT_OUT)
            and (self.thorough or rank(test)[0] < len(ROUNDS))
        ]

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failure = self.failure or report.nodeid
        elif report.when == "call":
            self.seconds[report.nodeid] = time.process_time() - self.started
        self.started = time.process_time()


def judge(mutant, folder, original, suite, quick):
    """One row of the table."""
    path = folder / PACKAGE / mutant.path
    source, failure = path.read_bytes(), None
    rewrite(folder, path, mutant.apply(source))
    change = isolated(partial(change_from, original), folder, FINGERPRINT_SECONDS)
    if counts := change is None or change > TOLERANCE:
        thorough = not quick and (change is None or change >= VISIBLE)
        failure = suite.first_failure(mutant.path, thorough)
    rewrite(folder, path, source)
    if failure:
        suite.require_sound(failure)
    return {
        "file": mutant.path.as_posix(),
        "line": mutant.node.lineno,
        "original": ast.unparse(mutant.node),
        "mutated": ast.unparse(mutant.new),
        "change": "raises" if change is None else f"{change:.1e}",
        "outcome": "caught" if failure else "survived" if counts else "no change",
        "caught_by": failure or "",
    }


def rewrite(folder, path, source):
    path.write_bytes(source)
    # Bytecode is matched by size and whole seconds, which two mutants can share.
    for compiled in (folder / "bytecode").rglob(f"{path.stem}.*.pyc"):
        if PACKAGE in compiled.parts:
            compiled.unlink()


def measure(seed, count, quick):
    for name in ("statsmodels.formula.api", "matplotlib.pyplot", "scipy.integrate"):
        importlib.import_module(name)
    gc.freeze()
    with tempfile.TemporaryDirectory() as temporary:
        folder, rows = Path(temporary).resolve(), []
        for name in (PACKAGE, "tests", "docs/results"):
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(HERE.parent / name, folder / name, ignore=ignore)
        shutil.copy(HERE.parent / "pyproject.toml", folder)
        original = isolated(lambda: list(fingerprint()), folder, FINGERPRINT_SECONDS)
        if original is None:
            sys.exit((folder / "log.txt").read_text())
        if unused := set(READINGS) - {name for keys in original for name, _ in keys}:
            sys.exit(f"No model gives {sorted(unused)}.")
        suite = Suite(folder)
        for mutant in random.Random(seed).sample(all_mutants(folder / PACKAGE), count):
            rows.append({"seed": seed, **judge(mutant, folder, original, suite, quick)})
            print(len(rows), *list(rows[-1].values())[1:], sep=" | ", flush=True)
    return pd.DataFrame(rows, pd.RangeIndex(1, count + 1, name="mutant"))


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("seed", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--quick", action="store_true", help="never run the slow tests")
    table = measure(**vars(parser.parse_args()))
    publish(table, "mutation")
    counted = table[table.outcome != "no change"]
    silent = counted[counted.change != "raises"]
    for label, part in [("change a result", counted), ("do so silently", silent)]:
        print(f"Caught {sum(part.outcome == 'caught')} of {len(part)} that {label}.")
