"""A model formula, split into its response, parametric terms and smooth terms."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import patsy
import patsy.parse_formula

from ssbf_stats._input.checks import suggestion
from ssbf_stats._input.expressions import Expression, called_name, parse_python
from ssbf_stats._input.frames import unknown_column
from ssbf_stats._input.scope import Captured

_SMOOTH_ARGUMENTS = ("x", "bw", "support", "by", "periodic")


@dataclass(frozen=True)
class SmoothTerm:
    """One ``s(...)``; `covariate` and `by` are keys of the formula's expressions."""

    covariate: str
    by: str | None = None
    bw: Any = None
    support: Any = None
    periodic: bool = False

    @property
    def label(self) -> str:
        return f"s({self.covariate}{f', by={self.by}' if self.by else ''})"


@dataclass
class Formula:
    """`extras` names the columns of weights, offset and exposure.

    `intercept` is the name of the constant's coefficient, if there is one.
    """

    text: str
    response: list[str]
    intercept: str | None
    parametric: list[tuple[str, ...]]
    smooths: list[SmoothTerm]
    expressions: dict[str, Expression]
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def predictors(self) -> list[str]:
        smooth = [c for term in self.smooths for c in (term.covariate, term.by) if c]
        return list(dict.fromkeys(smooth + [c for t in self.parametric for c in t]))

    @property
    def quantities(self) -> set[str]:
        """The expressions that cannot be factors."""
        return {*self.response, *(term.covariate for term in self.smooths)}

    def rebind(self, scope: Mapping[str, Any]) -> None:
        """Replace the functions of these names."""
        for expression in self.expressions.values():
            for name in expression.scope.keys() & scope.keys():
                expression.scope[name] = Captured.of(name, scope[name])

    def columns(self, codes: list[str] | None = None) -> list[Any]:
        used = [self.expressions[code] for code in codes or self.expressions]
        return list(dict.fromkeys(name for e in used for name in e.columns))


def parse_formula(text: str, columns: list[Any], scope: Mapping[str, Any]) -> Formula:
    description = _describe(text)
    response = [_single_factor(term, text) for term in description.lhs_termlist]
    smooths, parametric = [], []
    for term in description.rhs_termlist:
        codes = tuple(factor.code for factor in term.factors)
        if not any(called_name(parse_python(code)) == "s" for code in codes):
            parametric += [codes] if codes else []
        elif len(codes) > 1:
            raise ValueError(
                f"{term.name()} multiplies a smooth term. Write s(x, by=z) for a curve "
                "that varies with z."
            )
        else:
            smooths.append(_parse_smooth(codes[0], scope))
    intercept = "Intercept" if patsy.INTERCEPT in description.rhs_termlist else None
    formula = Formula(text, response, intercept, parametric, smooths, {})
    for code in response + formula.predictors:
        expression = Expression.parse(code, columns, scope)
        if not expression.columns:
            raise unknown_column(code, columns, "in the formula")
        formula.expressions[code] = expression
    check_terms(formula)
    return formula


def _describe(text: str) -> patsy.ModelDesc:
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ s(x)', got {text!r}.")
    try:
        tree = patsy.parse_formula.parse_formula(text)
        description = patsy.ModelDesc.from_formula(tree)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from error
    if len(description.lhs_termlist) not in (1, 2):
        raise ValueError(f"The formula {text!r} needs one response: 'y ~ s(x)'.")
    _refuse_repeats(tree.args[-1], set())
    return description


def _refuse_repeats(node: Any, seen: set[str]) -> None:
    """patsy merges repeated terms in silence, but they are usually a slip."""
    if node.type == "+":
        for argument in node.args:
            _refuse_repeats(argument, seen)
    elif node.type == "PYTHON_EXPR":
        code = ast.unparse(parse_python(node.token.extra))
        if code in seen:
            raise ValueError(f"The term {code} is given twice: remove one.")
        seen.add(code)


def _single_factor(term: patsy.Term, text: str) -> str:
    if len(term.factors) != 1:
        raise ValueError(f"The response of {text!r} must be a column or an expression.")
    return str(term.factors[0].code)


def _parse_smooth(code: str, scope: Mapping[str, Any]) -> SmoothTerm:
    call = parse_python(code)
    assert isinstance(call, ast.Call)
    given = dict(zip(_SMOOTH_ARGUMENTS, call.args, strict=False))
    for keyword in call.keywords:
        if keyword.arg not in _SMOOTH_ARGUMENTS or keyword.arg in given:
            raise ValueError(
                f"Unknown or repeated keyword {keyword.arg!r} in {code}: s() takes bw, "
                "support, by and periodic." + suggestion(keyword.arg, _SMOOTH_ARGUMENTS)
            )
        given[keyword.arg] = keyword.value
    if "x" not in given:
        raise ValueError(f"{code} needs a covariate: s(x).")
    covariate, by = (
        ast.get_source_segment(code, given.pop(key)) if key in given else None
        for key in ("x", "by")
    )
    options = {key: _constant(node, code, scope) for key, node in given.items()}
    term = SmoothTerm(str(covariate), None if by == "None" else by, **options)
    if not isinstance(term.periodic, bool):
        raise ValueError(f"periodic must be True or False in {code}.")
    if term.periodic and term.support is None:
        raise ValueError(
            f"{code} needs its period as a support: "
            f"s({covariate}, periodic=True, support=(0, 24))."
        )
    return term


def _constant(node: ast.expr, code: str, scope: Mapping[str, Any]) -> Any:
    source = ast.unparse(node)
    try:
        return Expression.parse(source, [], scope).evaluate({}, pd.DataFrame())
    except ValueError as error:
        raise ValueError(
            f"{source} in {code} must be a constant. s() smooths one covariate: write "
            "s(x) + s(z), or s(x, by=z)."
        ) from error


def check_terms(formula: Formula) -> None:
    """Refuse terms that repeat one another, however they are spelled."""

    def meaning(code: str | None) -> Any:
        expression = formula.expressions.get(code or "")
        return expression and (expression.source, *expression.columns)

    linear = {meaning(codes[0]) for codes in formula.parametric if len(codes) == 1}
    seen = set()
    for term in formula.smooths:
        key = (meaning(term.covariate), meaning(term.by))
        if key in seen:
            raise ValueError(f"The term {term.label} is given twice: remove one.")
        seen.add(key)
        if term.by is None and not term.periodic and key[0] in linear:
            raise ValueError(
                f"{term.label} already contains the linear effect of {term.covariate}: "
                f"remove the term {term.covariate}."
            )
    for code in formula.response:
        if meaning(code) in map(meaning, formula.predictors):
            raise ValueError(
                f"The response {code} is also a covariate: remove that term."
            )
