"""Delta's estimate of the design density, against maximum likelihood on the rows."""

import numpy as np
import pytest
from paper import GRID, STEP
from samples import fit
from scipy import integrate, optimize

ROWS = 1000
LEGENDRE = np.polynomial.Legendre


def regular_sample(coefficients):
    """Quantiles of the density whose logarithm has these Legendre coefficients."""
    density = np.exp(LEGENDRE([0, *coefficients], [0, 1])(GRID))
    cdf = integrate.cumulative_trapezoid(density, GRID, initial=0)
    return np.interp((np.arange(ROWS) + 0.5) / ROWS, cdf / cdf[-1], GRID)


def log_density(x):
    """The polynomial of degree 1 to 6 with the lowest BIC."""
    rows, grid = (
        np.polynomial.legendre.legvander(2 * v - 1, 6)[:, 1:] for v in (x, GRID)
    )
    means, fits = rows.mean(0), []

    def misfit(coef):
        used = len(coef)
        return np.log(np.exp(grid[:, :used] @ coef) @ STEP) - means[:used] @ coef

    for degree in range(1, 7):
        best = optimize.minimize(misfit, np.zeros(degree))
        fits.append((2 * ROWS * best.fun + degree * np.log(ROWS), [0, *best.x]))
    return LEGENDRE(min(fits)[1], [0, 1])


@pytest.mark.parametrize(
    ("coefficients", "degree"),
    [([0.5, 0.17], 1), ([0.5, 0.21], 2), ([0.3, 0, 0.1, 0, 0, 0.8], 6)],
    ids=["just short of BIC's threshold", "just past it", "highest degree"],
)
def test_delta_of_a_line_comes_from_the_density_alone(coefficients, degree):
    x = regular_sample(coefficients)
    log_p = log_density(x)
    assert log_p.degree() == degree
    line, score, slope = x - x.mean(), log_p.deriv()(x), log_p.deriv(2)(x)
    expected = {
        "tilde": np.mean(line * (score**2 - slope)) / 14,
        "+": -np.mean(line * (score**2 + slope)) / 14,
        "++": 0,
    }
    results = fit("y ~ s(x, support=(0, 1))", {"x": x, "y": x}, bw=0.2, grid_size=301)
    assert results.delta.iloc[0].to_dict() == pytest.approx(
        expected, rel=0.01, abs=1e-7
    )
