"""Notes on whether the response varies as its family says, and on shapes."""

from collections.abc import Iterator

from scipy import special

from ssbf_stats._engine.fit import Fit
from ssbf_stats._inference.functionals import node_values
from ssbf_stats._inference.moments import Inference
from ssbf_stats._losses.estimated.loss import EstimatedLoss
from ssbf_stats._losses.link_shapes import reversal
from ssbf_stats._smoothing.noise import exceeds

_CONTRADICTED = 0.01
# Standard errors that are off by less than 5% deserve no note.
_NOTABLE_DISPERSION = 1.1


def dispersion(inference: Inference) -> Iterator[str]:
    fit = inference.fit
    robust = inference.covariance.meat is not None
    ratio = fit.loss.excess_dispersion(fit.design, fit.goodness, robust)
    if ratio is None or not fit.converged:
        return
    # The figure is the one that scale='X2' gives. The `ratio` weights the rows by their
    # information, so that one surprise in a row of tiny mean raises no alarm.
    df = fit.df_resid - (fit.effects.random_edf if fit.effects else 0.0)
    pearson = fit.goodness.pearson_chi2 / df / fit.scale
    found = f"the residuals' variance is {pearson:.3g} times the model's."
    if ratio > _NOTABLE_DISPERSION and exceeds(ratio, fit.df_resid):
        is_even = pearson > _NOTABLE_DISPERSION
        if not is_even:
            found = "the rows that weigh most vary more than the model says."
        found, errors = f"Overdispersion: {found}", "small"
    elif (
        fit.loss.has_fractions
        and max(ratio, pearson) < 1 / _NOTABLE_DISPERSION
        and special.chdtr(df, df * pearson) < _CONTRADICTED
    ):
        found, errors, is_even = f"Underdispersion: {found}", "large", True
    else:
        return
    if robust:
        yield f"{found} The robust standard errors allow for it."
        return
    remedies = " or ".join(_remedies(fit, is_even, errors == "small"))
    advice = f" Use {remedies}." * bool(remedies)
    yield f"{found} Standard errors, bands and p-values are too {errors}.{advice}"


def _remedies(fit: Fit, is_even: bool, is_excess: bool) -> Iterator[str]:
    """Yield those that this model accepts. A scale only helps if the misfit `is_even`."""
    estimates_alpha = fit.loss.argument == "negativebinomial"
    if is_even and not estimates_alpha:
        yield "fit(scale='X2')"
    if not fit.serial:
        yield "cov_type='cluster'" if fit.groupings.has_random else "cov_type='HC2'"
    if is_excess and not (estimates_alpha or fit.loss.has_trials):
        yield "family='negativebinomial'"


def own_parameters(inference: Inference) -> Iterator[str]:
    """Say how the dispersion was modelled, and where plain likelihood understates it."""
    fit, loss = inference.fit, inference.fit.loss
    if own := inference.dispersion:
        yield from own.fit.loss.notes(own.fit.dependence)
    if not isinstance(loss, EstimatedLoss) or fit.components or loss.levels:
        return
    ratio = fit.sums.nobs / fit.df_resid
    if ratio > _NOTABLE_DISPERSION and inference.covariance.meat is None:
        yield (
            f"With {fit.total_edf:.0f} coefficients for {fit.sums.nobs:.0f} rows, maximum "
            "likelihood understates the dispersion, so standard errors should be about "
            f"{ratio**0.5:.2f} times as large. cov_type='HC2' allows for that."
        )


def shapes(inference: Inference) -> Iterator[str]:
    fit = inference.fit
    for position, (component, edf) in enumerate(
        zip(fit.components, fit.edf, strict=True)
    ):
        if component.shape is None:
            continue
        # The constraint's pull along its own direction, against the noise in that direction.
        # The centring adds a constant to it, which is no pull under the fit's own weights.
        change, gram = (
            fit.constrained[component.columns],
            fit.sums.block(component.columns),
        )
        change = change - gram.sum(0) @ change / gram.sum()
        direction = gram @ change
        noise = inference.moments(
            direction[None] @ node_values(fit, position), False
        ).covariance[0, 0]
        statistic = (direction @ change) ** 2 / max(noise, 1e-300)
        bound = (
            direction @ change > 1e-6 * fit.scale
            and special.chdtrc(max(edf, 1.0), statistic) < _CONTRADICTED
        )
        verdict = (
            "but the data contradict that: compare the fit without shape="
            if bound
            else "and a test does not reject that"
        )
        yield (
            f"{component.label} is constrained to be {component.shape.name}, "
            f"{verdict}. Its edf and tests are those of the free curve. "
            + reversal(fit.loss, fit.design, component)
        ).rstrip()
