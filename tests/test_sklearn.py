import numpy as np
from samples import assert_close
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
