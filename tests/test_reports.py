import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import assert_close, fit, mixed_frame
from statsmodels.iolib.summary import Summary


def test_summary_shows_the_numbers(results):
    summary = results.summary()
    assert isinstance(summary, Summary)
    expected = [
        f"{results.params['z']:.4f}",
        f"{results.bandwidths['s(x1)']:.4g}",
        f"{results.edf['s(x2)']:.2f}",
        f"{results.delta['++']['s(x2)']:.3g}",
        f"{results.aic:.2f}",
    ]
    for text in (
        str(summary),
        summary.as_html(),
        summary.as_latex(),
        summary.as_csv(),
        results._repr_html_(),
    ):
        assert all(number in text for number in expected)
    assert max(map(len, str(summary).splitlines())) == 78
    assert "concurvity" not in str(summary)


def test_names_stay_text(data):
    data = data.assign(g=data.g.replace("b", "b<b>50% & up")).rename(
        columns={"x1": r"$a_\b$", "y": "<i>"}
    )
    results = fit(r"Q('<i>') ~ s(Q(r'$a_\b$')) + g", data)
    html, latex = results.summary().as_html(), results.summary().as_latex()
    assert "<b>" not in html
    assert "<i>" not in html
    assert "&lt;b&gt;50% &amp; up" in html
    assert r"\textless{}b\textgreater{}50\% \& up" in latex
    assert r"\$a\_\textbackslash{}b\$" in latex
    assert latex.count("%") == latex.count(r"\%")
    # As mathematics, this label would not parse.
    results.plot_components().savefig(io.BytesIO())


@pytest.mark.parametrize(
    "options",
    [{}, {"simultaneous": True, "alpha": 0.2}, {"deriv": 1}, {"which": "mean"}],
)
def test_plot_draws_the_table(results, options):
    axes = results.plot_components("x2", **options).axes[0]
    x, y = axes.lines[0].get_data()
    table = results.component("x2", x, **options)
    assert_close(y, table.estimate)
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert_close([band.min(), band.max()], [table.lower.min(), table.upper.max()])


def test_scales_and_layers(results):
    shared, free = (
        results.plot_components(sharey=choice).axes for choice in (None, False)
    )
    assert shared[0].get_ylim() == shared[1].get_ylim()
    assert free[0].get_ylim() != free[1].get_ylim()
    assert not results.plot_components(ci=False, rug=False).axes[0].collections
    points = (
        results.plot_components(ci=False, partial_residuals=True)
        .axes[1]
        .collections[0]
        .get_offsets()
    )
    assert_close(points[:, 1], results.partial_residuals()["s(x2)"])


def test_own_axes(results):
    figure, axes = plt.subplots(2, 1)
    assert results.plot_components(ax=axes) is figure
    assert [a.get_ylabel() for a in axes] == ["s(x1)", "s(x2)"]
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="2 panels"):
        results.plot_components(ax=axes[0])


def test_diagnostics(results):
    panels = results.plot_diagnostics().axes
    assert_close(panels[0].collections[0].get_offsets()[:, 0], results.fittedvalues)
    leverage, residual = panels[3].collections[0].get_offsets().T
    assert_close(residual, results.resid / np.sqrt(results.scale * (1 - leverage)))


def test_large_data_is_sampled():
    results = fit("y ~ s(x1)", mixed_frame(50_000))
    axes = results.plot_components(ci=False, partial_residuals=True).axes[0]
    assert len(axes.collections[0].get_offsets()) == 4000
    assert len(axes.collections[1].get_segments()) <= 600
