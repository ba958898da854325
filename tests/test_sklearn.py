import numpy as np
import pandas as pd
import pytest
from samples import assert_close, fit
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from ssbf_stats.sklearn import SSBFRegressor


def test_estimator_checks():
    outcomes = check_estimator(SSBFRegressor(), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


def test_is_the_same_model(data, results):
    x = data[["x1", "z", "x2"]].assign(b=data.g == "b", c=data.g == "c", constant=1.0)
    regressor = SSBFRegressor(smooth=["x1", "x2"]).fit(x, data.y)
    assert_close(regressor.predict(x), results.fittedvalues)
    assert list(SSBFRegressor().fit(x, data.y).results_.edf.index) == [
        "s(x1)",
        "s(z)",
        "s(x2)",
    ]


def test_model_selection(data):
    x, y = data[["x1", "x2", "z"]], data.y - (data.g == "b")
    pipeline = make_pipeline(StandardScaler(), SSBFRegressor())
    assert np.min(cross_val_score(pipeline, x, y, cv=3, n_jobs=2)) > 0.8
    search = GridSearchCV(
        pipeline, {"ssbfregressor__bw": [50.0, "auto"]}, cv=3, n_jobs=2
    ).fit(x, y)
    assert search.best_params_ == {"ssbfregressor__bw": "auto"}


def test_mask_of_smooth_columns(data):
    x = data[["w", "z", "x1"]]
    for mask in ([False, False, True], x.columns == "x1"):
        assert list(SSBFRegressor(mask).fit(x, data.y).results_.edf.index) == ["s(x1)"]
    for wrong, message in [([True, False], "mask of 2"), ([True, 2], "a mask, or")]:
        with pytest.raises(ValueError, match=message):
            SSBFRegressor(wrong).fit(x, data.y)


def test_sample_weight_goes_by_position(data):
    weights = data.w.where(data.index >= 20, 0)
    expected = fit("y ~ s(x1) + z", data, {"weights": weights})
    # On the rows that count, the last column is constant.
    x = data[["x1", "z"]].assign(dropped=weights == 0)
    regressor = SSBFRegressor(["x1"]).fit(x, data.y, weights.set_axis(data.index[::-1]))
    assert_close(regressor.predict(x[20:]), expected.fittedvalues)
    assert regressor.unused_ == ["dropped"]


def test_all_dummies_of_a_factor(data):
    means = data.groupby("g").y.transform("mean")
    x = pd.get_dummies(data.g)
    assert_close(SSBFRegressor().fit(x, means).predict(x), means)
