"""1e6 rows, 100,000 units, 20 years and three curves, beside the fit without the effects."""

from common import publish  # isort: skip

import numpy as np
import pandas as pd
from growth import fitter, peak_bytes
from speed import SHAPES, formula, rmse, simulate, timed_in_turn

ROWS, UNITS, YEARS = 10**6, 10**5, 20
EFFECTS = {
    "none": "",
    "fe(unit) + fe(year)": " + fe(unit) + fe(year)",
    "re(unit)": " + re(unit)",
}


def panel():
    """Each unit is seen in a random half of the years; the rows are sorted by unit."""
    rng = np.random.default_rng(1)
    data, _ = simulate(ROWS, 3)
    unit, year = np.divmod(
        np.sort(rng.choice(UNITS * YEARS, ROWS, replace=False)), YEARS
    )
    effects = rng.standard_normal(UNITS)[unit] + 0.1 * rng.standard_normal(YEARS)[year]
    return data.assign(y=data["y"] + effects, unit=unit, year=year)


def curves_error(results, data):
    """Of the sum of the curves, which are centred."""
    terms = results.predict_terms(data)
    error = sum(terms[f"s(x{j})"] - SHAPES[j](data[f"x{j}"]) for j in range(3))
    return rmse(error - error.mean(), np.zeros(len(data)))


def measure(data):
    fits = {name: fitter(formula(3) + text, data) for name, text in EFFECTS.items()}
    runs = timed_in_turn(fits, 5)
    return {
        name: {
            "seconds": seconds,
            "over no effects": seconds / runs["none"][0],
            "peak MB": peak_bytes(fits[name]) / 1e6,
            "RMSE x 1000": 1000 * curves_error(results, data.iloc[::100]),
        }
        for name, (seconds, results) in runs.items()
    }


if __name__ == "__main__":
    data = panel()
    shuffled = data.sample(frac=1, random_state=0, ignore_index=True)
    tables = {"by unit": measure(data), "shuffled": measure(shuffled)}
    table = pd.concat({order: pd.DataFrame(own).T for order, own in tables.items()})
    publish(table.rename_axis(["rows", "effects"]), "panel_speed", 2)
