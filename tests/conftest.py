import os

os.environ["MPLBACKEND"] = "Agg"
# The matrices are small, and threads only add overhead.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib.pyplot as plt
import pytest
from samples import FORMULA, fit, mixed_frame


@pytest.fixture
def data():
    return mixed_frame()


@pytest.fixture(scope="session")
def results():
    return fit(FORMULA, mixed_frame())


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
