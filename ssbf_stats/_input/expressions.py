"""One Python expression of a formula, such as ``np.log(x)`` or ``C(g, Sum)``."""

import ast
import builtins
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ssbf_stats._input.columns import (
    Labels,
    resembles_quantities,
    text_error,
    to_labels,
)
from ssbf_stats._input.frames import unknown_column
from ssbf_stats._input.scope import Captured
from ssbf_stats._typing import Array

_FILLS_GAPS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_FILLS_GAPS |= {"ffill", "bfill", "interpolate"}
_MAKES_GAPS = {
    "shift",
    "diff",
    "pct_change",
    "rolling",
    "mask",
    "map",
    "replace",
    "cut",
}
_MAKES_GAPS |= {"nan"}
_DEFAULT_SCOPE = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "pd": pd,
}


@dataclass
class Transform:
    """A stateful transform such as ``center``, and what it learned from the data."""

    kind: Any
    arguments: str
    state: dict[str, Any] = field(default_factory=dict)

    def instance(self) -> Any:
        # patsy's objects refuse to be pickled, so only their attributes are kept.
        instance = self.kind()
        vars(instance).update(copy.deepcopy(self.state))
        return instance

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        present = np.ones(len(args[0]), bool)
        for argument in args:
            if _is_column(argument, len(present)):
                present &= np.isfinite(np.asarray(argument, float))
        if not present.any():
            return np.full(len(present), np.nan)
        values = self.instance().transform(*_on_rows(args, present), **kwargs)
        result = np.full((len(present), *np.shape(values)[1:]), np.nan)
        result[present] = values
        return result


def _is_column(argument: Any, length: int) -> bool:
    return isinstance(argument, pd.Series | np.ndarray) and argument.shape == (length,)


def _on_rows(args: tuple[Any, ...], rows: Array) -> list[Any]:
    return [np.asarray(a, float)[rows] if _is_column(a, len(rows)) else a for a in args]


@dataclass
class Expression:
    """`source` is `code` with columns as ``_data[k]`` and transforms as ``_state[k]``.

    So a column can never shadow a function, and nothing of the data is captured.
    """

    code: str
    source: str
    columns: list[Any]
    scope: dict[str, Captured] = field(default_factory=dict)
    transforms: list[Transform] = field(default_factory=list)
    fills_gaps: bool = False
    makes_gaps: bool = False

    @classmethod
    def of_column(cls, name: Any) -> "Expression":
        return cls(str(name), "_data[0]", [name])

    @classmethod
    def parse(
        cls, code: str, columns: list[Any], scope: Mapping[str, Any]
    ) -> "Expression":
        tree = parse_python(code)
        words = {getattr(n, "attr", getattr(n, "id", "")) for n in ast.walk(tree)}
        expression = cls(code, "", [])
        expression.fills_gaps = bool(words & _FILLS_GAPS)
        expression.makes_gaps = bool(words & _MAKES_GAPS)
        binder = _Binder(expression, columns, scope, tree)
        expression.source = ast.unparse(binder.visit(tree))
        return expression

    @property
    def is_column(self) -> bool:
        return self.source == "_data[0]"

    @property
    def name(self) -> str:
        """How messages refer to it."""
        return f"Column {self.columns[0]!r}" if self.is_column else f"Term {self.code}"

    def evaluate(self, tidy: Mapping[Any, pd.Series], raw: pd.DataFrame) -> Any:
        if self.is_column:
            return tidy[self.columns[0]]
        return self._run(self.source, tidy, raw)

    def memorize(
        self,
        transform: Transform,
        tidy: Mapping[Any, pd.Series],
        raw: pd.DataFrame,
        rows: Array,
    ) -> Transform:
        """`transform` after it has also seen these rows."""
        args, kwargs = self._run(transform.arguments, tidy, raw)
        instance = transform.instance()
        try:
            for argument in args:
                if _is_column(argument, len(rows)):
                    rows = rows & np.isfinite(np.asarray(argument, float))
            if rows.any():
                instance.memorize_chunk(*_on_rows(args, rows), **kwargs)
        except (TypeError, ValueError) as error:
            raise self._explain(error, tidy) from error
        return Transform(transform.kind, transform.arguments, vars(instance))

    def _run(
        self, source: str, tidy: Mapping[Any, pd.Series], raw: pd.DataFrame
    ) -> Any:
        data = [tidy[name] for name in self.columns]
        if not self.fills_gaps:
            # Rows with a missing input are set aside later, whatever they give here.
            data = [
                c.fillna(False).astype(bool) if c.dtype == "boolean" else c
                for c in data
            ]
        names = {
            **_DEFAULT_SCOPE,
            **{name: captured.get() for name, captured in self.scope.items()},
            "C": _factor,
            "_data": data,
            "_raw": [raw[name] for name in self.columns],
            "_state": self.transforms,
            "_arguments": lambda *args, **kwargs: (args, kwargs),
        }
        try:
            with np.errstate(all="ignore"):
                return eval(source, names)
        except Exception as error:
            raise self._explain(error, tidy) from error

    def _explain(self, error: Exception, tidy: Mapping[Any, pd.Series]) -> ValueError:
        for name in self.columns:
            column = tidy[name]
            is_text = column.dtype.kind in "OU" and column.dtype != "category"
            if is_text and resembles_quantities(list(column.dropna().unique())):
                return text_error(column, f"Column {name!r}")
        return ValueError(
            f"Cannot evaluate {self.code}: {type(error).__name__}: {error}"
        )


def _factor(data: Any, contrast: Any = None, levels: Any = None) -> Labels:
    return to_labels(pd.Series(data), levels, contrast)


def parse_python(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"{code!r} in the formula is not a Python expression. Quote a column "
            'name with spaces or symbols: Q("my column").'
        ) from error


def called_name(node: ast.AST) -> str | None:
    is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return node.func.id if is_call else None  # type: ignore[attr-defined]


class _Binder(ast.NodeTransformer):
    """Resolves each name: a called one to a function, any other to a column first."""

    def __init__(
        self,
        target: Expression,
        columns: list[Any],
        scope: Mapping[str, Any],
        tree: ast.expr,
    ) -> None:
        self.target, self.columns, self.scope = target, columns, scope
        self.local = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)} | {
            n.id
            for n in ast.walk(tree)
            if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def _column(self, name: Any) -> ast.expr:
        used = self.target.columns
        if name not in used:
            used.append(name)
        return parse_python(f"_data[{used.index(name)}]")

    def _unknown(self, name: Any) -> ValueError:
        return unknown_column(name, self.columns, "in the formula")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local:
            return node
        if node.id in self.columns:
            return self._column(node.id)
        if node.id in self.scope:
            self.target.scope[node.id] = Captured.of(node.id, self.scope[node.id])
        elif node.id not in _DEFAULT_SCOPE:
            raise self._unknown(node.id)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = called_name(node)
        if name is None or name in self.local:
            self.generic_visit(node)
            return node
        if name == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise ValueError(
                    f"Q takes a column name in quotes, in {self.target.code}."
                )
            if node.args[0].value not in self.columns:
                raise self._unknown(node.args[0].value)
            return self._column(node.args[0].value)
        if name == "s":
            raise ValueError(
                f"s() must be a term of its own, not part of {self.target.code}. "
                "Put the expression inside: s(np.log(x)), s(x, by=z)."
            )
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name == "C" and node.args:
            # Untouched, so that integer levels stay integers beside missing values.
            first = ast.unparse(node.args[0])
            if first.removeprefix("_data[").removesuffix("]").isdigit():
                node.args[0] = parse_python(first.replace("_data", "_raw"))
        return self._bind_function(node, name)

    def _bind_function(self, node: ast.Call, name: str) -> ast.expr:
        own = name not in ("C", "I") and callable(self.scope.get(name))
        function = self.scope[name] if own else _DEFAULT_SCOPE.get(name)
        if function is None:
            advice = {
                "offset": "Pass offset= to from_formula.",
                "factor": "Write C(...) for a factor.",
            }.get(name, f"Import or define it, or write np.{name} for numpy's.")
            raise ValueError(
                f"Unknown function {name!r} in {self.target.code}. {advice}"
            )
        if kind := getattr(function, "__patsy_stateful_transform__", None):
            node.func = ast.Name("_arguments")
            self.target.transforms.append(Transform(kind, ast.unparse(node)))
            node.func = parse_python(f"_state[{len(self.target.transforms) - 1}]")
        elif own:
            self.target.scope[name] = Captured.of(name, function)
        return node
