"""From the arguments of a model to its loss, once the response is known to suit it."""

import copy

from statsmodels.genmod import families

from ssbf_stats._engine.losses.base import Loss
from ssbf_stats._engine.losses.family import COUNTS, POSITIVE, FamilyLoss
from ssbf_stats._engine.losses.least_squares import LeastSquares
from ssbf_stats._input.design import Design
from ssbf_stats._typing import UserInput


def choose_loss(design: Design, family: UserInput) -> Loss:
    """Least squares, or the deviance of a private copy of `family`."""
    if family is not None and not isinstance(family, families.Family):
        raise TypeError(
            "family must be an instance of a statsmodels family, such as "
            f"sm.families.Binomial(); got {family!r}."
        )
    formula, link = design.formula, type(getattr(family, "link", None))
    if len(formula.response) == 2 and not isinstance(family, families.Binomial):
        raise ValueError(
            f"The model has two responses, {' and '.join(formula.response)}. Only the "
            "Binomial family takes successes + failures; write I(a + b) for a sum."
        )
    if "exposure" in formula.extras and link is not families.links.Log:
        raise ValueError(
            "exposure needs a family with the log link: use offset= otherwise."
        )
    if family is None or (
        type(family) is families.Gaussian and link is families.links.Identity
    ):
        return LeastSquares()
    _check_response(design, family)
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        # statsmodels leaves the trials of its last fit here.
        family.n = 1
    return FamilyLoss(family)


def _check_response(design: Design, family: families.Family) -> None:
    (lowest, highest), response = design.response_range, design.formula.response
    if isinstance(family, POSITIVE) and lowest <= 0:
        fault = f"positive values, but has {lowest:g}"
    elif isinstance(family, (*COUNTS, families.Tweedie)) and lowest < 0:
        fault = f"values that are not negative, but has {lowest:g}"
    elif isinstance(family, families.Binomial) and len(response) == 1 and highest > 1:
        fault = f"values from 0 to 1 (or successes + failures), but has {highest:g}"
    else:
        return
    raise ValueError(
        f"For the {type(family).__name__} family the response {response[0]} "
        f"needs {fault}. Recode it, or choose another family."
    )
