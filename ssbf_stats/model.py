"""The additive model: it ties input, fitting, inference and results together."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.genmod.families import Family

from ssbf_stats._dependence.serial.specification import SerialModel
from ssbf_stats._dependence.structure import model_dependence
from ssbf_stats._engine.driver import fit_model
from ssbf_stats._engine.options import make_options
from ssbf_stats._engine.progress import progress
from ssbf_stats._inference import theorem
from ssbf_stats._inference.covariance.estimate import estimate_covariance
from ssbf_stats._inference.covariance.request import request_covariance
from ssbf_stats._inference.moments import Inference
from ssbf_stats._input.checks import check_choice
from ssbf_stats._input.keywords import places_keywords
from ssbf_stats._input.reading.design import Design
from ssbf_stats._input.reading.dispersion import naming_dispersion
from ssbf_stats._input.reading.entry import read_arrays, read_formula
from ssbf_stats._input.reading.set_aside import set_aside
from ssbf_stats._input.reading.sources import MemorySource, Source
from ssbf_stats._losses.choice import check_scale, choose_loss, is_ordinal
from ssbf_stats._losses.dispersion.alternation import fit_jointly
from ssbf_stats._report.interop import ModelData
from ssbf_stats._report.tables.observations import parametric_frame, response_frame
from ssbf_stats._storage import format1, format2
from ssbf_stats._storage.families import family_from_record, family_to_record
from ssbf_stats._storage.inputs import (
    design_from_record,
    design_to_record,
    rows_from_record,
    rows_to_record,
)
from ssbf_stats._storage.values import seal, unseal
from ssbf_stats._terms.norming import NORMS
from ssbf_stats._typing import (
    Bandwidths,
    Boundary,
    Column,
    CovOptions,
    CovType,
    FamilyName,
    FitOptions,
    FloatArray,
    Frame,
    KernelName,
    Matrix,
    Method,
    Missing,
    Norm,
    Record,
    RoleColumns,
    Scale,
)
from ssbf_stats.centiles import QuantileCurves
from ssbf_stats.results import AdditiveSSBFResults

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _roles(*columns: Column | None) -> RoleColumns:
    """Name the columns, which come in the order of the constructor's arguments."""
    roles = ("weights", "offset", "exposure", "freq_weights", "time", "groups")
    return dict(zip(roles, columns, strict=True))


@places_keywords("model", constructor=True, passes_on={"fit_quantiles": "fit"})
class AdditiveSSBF(Model):
    """Additive regression by simple smooth backfitting.

    The model is ``g(E y) = z'b + m1(x1) + ... + md(xd)``, with unknown smooth
    functions ``mj``. Most users build it with `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response.
    exog_smooth : array_like or DataFrame
        A column per smooth term. Unnamed columns are called x1, x2, ...
    exog_linear : array_like or DataFrame, optional
        Parametric columns, z1, z2, ... if unnamed; text and categorical ones are
        factors. An intercept is added unless one column is all ones.
    weights, missing, norm, family, offset, exposure, freq_weights, ar, time, groups
        As in `from_formula`.
    quantile, nugget, ar_params
        As in `from_formula`.

    References
    ----------
    Mammen, E. and Park, B. U. (2006). A simple smooth backfitting method for
    additive models. Annals of Statistics 34.
    """

    norm: str
    k_constant: int
    _serial: SerialModel

    def __init__(
        self,
        endog: Matrix,
        exog_smooth: Matrix | None,
        exog_linear: Matrix | None = None,
        *,
        weights: Column | None = None,
        missing: Missing = "drop",
        norm: Norm = "++",
        family: FamilyName | Family | None = None,
        offset: Column | None = None,
        exposure: Column | None = None,
        freq_weights: Column | None = None,
        ar: int = 0,
        time: Column | None = None,
        groups: Column | None = None,
        quantile: float | None = None,
        nugget: bool = False,
        ar_params: ArrayLike | None = None,
    ) -> None:
        # The base class would copy the rows into dense matrices, so it is not called.
        extras = _roles(weights, offset, exposure, freq_weights, time, groups)
        self._set_up(
            *read_arrays(
                endog, exog_smooth, exog_linear, extras, missing, is_ordinal(family)
            ),
            family,
            norm,
            SerialModel.of(ar, nugget, ar_params),
            quantile,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Column | None = None,
        weights: Column | None = None,
        missing: Missing = "drop",
        norm: Norm = "++",
        family: FamilyName | Family | None = None,
        *,
        offset: Column | None = None,
        exposure: Column | None = None,
        freq_weights: Column | None = None,
        ar: int = 0,
        time: Column | None = None,
        groups: Column | None = None,
        quantile: float | None = None,
        nugget: bool = False,
        ar_params: ArrayLike | None = None,
        dispersion: str | None = None,
        status: Column | None = None,
        entry: Column | None = None,
        strata: Column | None = None,
        eval_env: int | patsy.EvalEnvironment = 0,
    ) -> "AdditiveSSBF":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            A patsy formula, in which ``s(x, bw=None, support=None, by=None,
            periodic=False, shape=None, df=None, max_df=None, k=None)`` is a curve,
            ``s(x, z)`` a surface and ``ti(x, z)`` its interaction alone. ``re(g)``,
            ``re(g, slope=x)``, ``re(g, curve=x)`` and lme4's ``(1 + x | g)`` are random
            effects, and ``fe(g)`` absorbed fixed ones. It is run as Python code.
        data : DataFrame or dict
            A pandas, polars or Dask frame, or a dict of arrays. It is not changed.
        subset : array_like or str, optional
            The rows to use: a boolean vector or column, or index labels.
        weights : str or array_like, optional
            Inverse variances, as in WLS, or the ``var_weights`` of GLM. Rows of
            weight zero are left out and counted.
        missing : {"drop", "raise"}
            What to do with incomplete rows. "none" is taken as "raise".
        norm : {"++", "+", "tilde"}
            The default norming for `fit`.
        family : str or statsmodels family, optional
            "gaussian", "binomial", "poisson", "negativebinomial", "gamma" or
            "inversegaussian", with statsmodels' default links, or an instance such as
            ``sm.families.Gamma(sm.families.links.Log())``. "negativebinomial" estimates
            alpha, where an instance keeps its own. By default, least squares.
            "beta" is for shares, "tweedie" for amounts with zeros, "t" for outliers, and
            "ordinal" for whole numbers or an ordered Categorical. Their further
            parameters are estimated, and reported in ``results.family_params``.
        offset, exposure : str or array_like, optional
            Added to the linear predictor, the exposure as its logarithm.
        freq_weights : str or array_like, optional
            How many identical observations each row stands for.
        ar : int
            The order of autoregressive errors, estimated together with the smoothness.
        nugget : bool
            Whether those errors come with independent noise, as that of a measurement.
            Its share is estimated. Times may then be repeated within a series.
        ar_params : array_like, optional
            The coefficients of those errors, one for each lag, if they are known.
        time, groups : str or array_like, optional
            For `ar` and ``cov_type="HAC"``: each row's time, by default its place in the
            frame, and the series that it belongs to.
        quantile : float, optional
            Model this quantile of the response, such as 0.9, in place of its mean.
            `weights` then multiply each row's check loss.
        dispersion : str, optional
            Terms for the logarithm of the variance or the family's dispersion, such as
            ``"s(x) + g"``. Their fit is ``results.dispersion``.
        status : str or array_like, optional
            Makes this Cox's model, with the time of each row's event or censoring as the
            response. An event is True, or the larger of 0 and 1, or of 1 and 2.
        entry, strata : str or array_like, optional
            For Cox's model: the time after which each row is at risk, and the groups that
            have a baseline hazard of their own.
        eval_env : int or patsy.EvalEnvironment
            Where the formula's functions are looked up: 0 is the caller's scope,
            1 the scope that called the caller.

        Returns
        -------
        AdditiveSSBF
        """
        scope = patsy.EvalEnvironment.capture(eval_env, reference=2).namespace
        extras = _roles(weights, offset, exposure, freq_weights, time, groups)
        extras |= {"status": status, "entry": entry, "strata": strata}
        model = cls.__new__(cls)
        model._set_up(
            *read_formula(
                formula,
                data,
                scope,
                subset,
                extras,
                missing,
                is_ordinal(family),
                dispersion,
            ),
            family,
            norm,
            SerialModel.of(ar, nugget, ar_params),
            quantile,
        )
        model._design, model._source = set_aside(
            model._design, model._require_source(), model._loss.edges
        )
        return model._with_source(model._source) if model._design.set_aside else model

    def _set_up(
        self,
        design: Design,
        source: Source | None,
        family: str | Family | None,
        norm: str,
        serial: SerialModel,
        quantile: float | None,
    ) -> None:
        self._design, self._source = design, source
        self._loss = choose_loss(design, family, quantile)
        self.family = self._loss.argument
        self.quantile = self._loss.quantile
        self._serial = serial
        if serial.order and self.quantile:
            raise ValueError(
                "A quantile fit cannot have ar=. Keep time= and groups=, and fit with "
                "cov_type='HAC'."
            )
        if serial.order and design.is_survival:
            raise ValueError(
                "Cox's model has no ar=. For repeated events use cov_type='cluster'."
            )
        if serial.order and (design.dispersion or self._loss.levels):
            subject = "dispersion=" if design.dispersion else "An ordinal response"
            raise ValueError(
                f"{subject} cannot be combined with ar=. Keep time= and groups=, and fit "
                "with cov_type='HAC'."
            )
        self.norm = check_choice("norm", norm, NORMS)
        self.formula = design.formula.text or None
        self.data = ModelData(design)
        self.k_constant = int(design.coding.constant.any())

    def _require_source(self) -> Source:
        if self._source is None:
            raise ValueError(
                "This needs the model's rows, which were removed or, for a Dask frame, "
                "not saved. Pass new data to predict(), or fit the model again."
            )
        return self._source

    @property
    def endog(self) -> FloatArray:
        """The response on the rows used."""
        return np.asarray(
            self._require_source().rowwise(partial(response_frame, self._design))
        )[:, 0]

    @property
    def exog(self) -> FloatArray:
        """The parametric columns on the rows used, built densely on each request."""
        return np.asarray(
            self._require_source().rowwise(partial(parametric_frame, self._design))
        )[:, self._design.reported]

    def predict(self, *args: object, **kwargs: object) -> None:
        """Not available, since the parameters do not hold the curves: use the results'."""
        raise NotImplementedError(
            "The parameters alone do not determine a prediction. Use model.fit().predict(new)."
        )

    def fit(
        self,
        bw: Bandwidths = "auto",
        kernel: KernelName = "biweight",
        norm: Norm | None = None,
        method: Method = "simple",
        boundary: Boundary = "conventional",
        grid_size: int | None = None,
        cov_type: CovType = "nonrobust",
        cov_kwds: CovOptions | None = None,
        *,
        select: bool = False,
        scale: Scale | None = None,
        use_t: bool | None = None,
        maxiter: int = 100,
        verbose: bool | None = None,
    ) -> AdditiveSSBFResults:
        """Fit the model.

        Parameters
        ----------
        bw : str, float, sequence or dict
            A rule ("auto", "aicc", "gcv", "pls", "plugin", "plugin++") or a kernel
            half-width, for all terms; or one of those per term, in order or by
            label. Only the last form overrides an ``s(x, bw=...)``.
        kernel : {"biweight", "epanechnikov", "triweight", "triangular"}
            The kernel.
        norm : {"++", "+", "tilde"}, optional
            How curves are centred: (2.16), (2.15) or (2.9) of the paper.
        method : {"simple", "spline", "local_linear", "nadaraya_watson"}
            The paper's estimator, the penalised smoother averaged over prior shapes, or
            one of the two classical smooth backfitting estimators.
        boundary : {"conventional", "corrected"}
            Whether the local fits use kernel (2.8), where it is not singular.
        grid_size : int, optional
            Nodes per curve; a few more are added beside gaps in the data. By
            default it follows from the rows, the terms and the bandwidths.
        cov_type : str
            "nonrobust", "HC0" to "HC3", "cluster", "HAC", "hac-groupsum" (Driscoll and
            Kraay), or "asymptotic" for the variance of Theorem 2.1 in the components.
        cov_kwds : dict, optional
            For "cluster": ``groups`` (a column name or vector, or two of them), and
            optionally ``use_correction`` and ``df_correction``, as in statsmodels.
            For "HAC", all optional: ``maxlags``, ``use_correction``, ``kernel``, and the
            ``time`` and ``groups`` of `from_formula`. "hac-groupsum" takes the same but
            for ``groups``, and also ``df_correction``. With automatic smoothing, these three
            kinds can change the curves too, since they allow for the dependence.
        select : bool
            Whether smooth terms may shrink to a line or vanish. The fit is then averaged
            over those possibilities, and ``results.inclusion`` has each term's
            probability of mattering. A term with a given `bw` or ``df`` stays.
        scale : {"X2", "dev"} or float, optional
            The dispersion: Pearson's statistic or the deviance over the residual degrees
            of freedom, or a known value. By default it is 1 for counts and proportions,
            and otherwise "X2". The smoothing, bands and tests all follow it.
        use_t : bool, optional
            Whether the parameters' tests use Student's t. By default they do for the
            Gaussian family, except with a robust covariance and no smooth term, and
            with random effects.
        maxiter : int
            The most steps of local scoring, for other families than the Gaussian.
        verbose : bool, optional
            Whether to print each step. By default, a fit that takes more than three seconds
            in a terminal or a notebook shows its present step, on a line that it then clears.

        Returns
        -------
        AdditiveSSBFResults
        """
        design, source = self._design, self._require_source()
        norming = check_choice("norm", self.norm if norm is None else norm, NORMS)
        options = make_options(
            design, bw, kernel, method, boundary, grid_size, maxiter, select
        )
        if design.dispersion and scale is not None:
            raise ValueError("dispersion= estimates the scale: leave out scale=.")
        loss = self._loss.with_scale(check_scale(scale))
        source = source.with_progress() if verbose else source
        request = request_covariance(
            design, source, self._serial.order, cov_type, cov_kwds
        )
        if request.kind == "asymptotic":
            theorem.refuse(
                theorem.obstacle(design, self._loss, options.estimator, False)
            )
        if design.formula.extras.keys() & {"time", "groups"} and not (
            self._serial.order or request.timeline
        ):
            raise ValueError(
                "time= and groups= order the rows for serial errors, so pass ar= or "
                "cov_type='HAC' as well. For clustered errors use cov_type='cluster' with "
                "cov_kwds={'groups': ...}; for random effects, re() in the formula."
            )
        with progress(verbose) as report:
            dependences = [model_dependence(design, request.source, self._serial)]
            if any(isinstance(rule, str) for rule in options.requests):
                dependences.append(request.working_dependence(design, dependences[0]))
            fit_mean = partial(
                fit_model,
                design,
                request.source,
                dependences=dependences,
                options=replace(options, report=report),
            )
            if (own := design.dispersion) is None:
                fit, dispersion = fit_mean(loss), None
            else:
                # Given bandwidths are in the units of the mean's terms.
                rule = bw if isinstance(bw, str) else "auto"
                select &= any(
                    t.bw is None and t.df is None for t in own.formula.smooths
                )
                with naming_dispersion():
                    own_options = make_options(
                        own,
                        rule,
                        kernel,
                        method,
                        boundary,
                        grid_size,
                        maxiter,
                        select,
                    )
                fit, found = fit_jointly(
                    fit_mean, loss, own, request.source, own_options
                )
                errors = estimate_covariance(found, request, use_t)
                dispersion = Inference(found, errors, norming)
            report("finding the standard errors")
            covariance = estimate_covariance(fit, request, use_t)
            inference = Inference(fit, covariance, norming, dispersion=dispersion)
            # Fixed effects may have absorbed some of the columns.
            model = (
                self
                if fit.design is design
                else self._with_source(self._source, fit.design)
            )
            return AdditiveSSBFResults(model, inference)

    def fit_quantiles(
        self,
        quantiles: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95),
        **options: "Unpack[FitOptions]",
    ) -> QuantileCurves:
        """Fit several quantiles of the response, for centile curves that do not cross.

        Parameters
        ----------
        quantiles : sequence of float
            Each between 0 and 1. They replace any `quantile` of the model.
        **options
            Passed to `fit`.

        Returns
        -------
        QuantileCurves

        Examples
        --------
        >>> curves = AdditiveSSBF.from_formula("y ~ s(x)", data).fit_quantiles([0.1, 0.9])
        >>> curves.predict({"x": [0.25]}).columns.tolist()
        [0.1, 0.9]
        """
        models = {}
        for quantile in np.ravel(quantiles).tolist():
            model = type(self).__new__(type(self))
            model._set_up(
                self._design,
                self._source,
                self.family,
                self.norm,
                self._serial,
                quantile,
            )
            models[quantile] = model
        if not models or None in models:
            raise ValueError(
                "quantiles must be numbers between 0 and 1, such as [0.1, 0.9]."
            )
        with progress(options.get("verbose")):
            return QuantileCurves({q: models[q].fit(**options) for q in sorted(models)})

    def __getstate__(self) -> Record:
        source = self._source
        rows = rows_to_record(source) if isinstance(source, MemorySource) else None
        return seal(
            {
                "design": design_to_record(self._design, with_data=rows is not None),
                "rows": rows,
                "family": self.family
                if isinstance(self.family, str)
                else family_to_record(self.family),
                "quantile": self.quantile,
                "norm": self.norm,
                "ar": self._serial.order,
                "nugget": self._serial.nugget,
                "ar_params": self._serial.given and list(self._serial.given),
            }
        )

    def __setstate__(self, state: Record) -> None:
        version, record = unseal(state)
        if version == 1:
            record = {
                "design": format1.design_record(record["design"]),
                "rows": record["source"] and format1.rows_record(record["source"]),
                "family": format1.family_record(record["family"]),
                "norm": record["norm"],
                "ar": 0,
            }
        if version <= 2:
            record["design"] = format2.design_record(record["design"])
        family = record["family"]
        self._set_up(
            design_from_record(record["design"]),
            record["rows"] and rows_from_record(record["rows"]),
            family if isinstance(family, str) else family_from_record(family),
            record["norm"],
            SerialModel.of(
                record["ar"], record.get("nugget", False), record.get("ar_params")
            ),
            record.get("quantile"),
        )

    def __deepcopy__(self, memo: dict[int, object]) -> "AdditiveSSBF":
        return self._with_source(self._source)

    def _with_source(
        self, source: Source | None, design: Design | None = None
    ) -> "AdditiveSSBF":
        """A model that shares this one's design, which is never changed, or has another."""
        model = type(self).__new__(type(self))
        model._set_up(
            design or self._design,
            source,
            self.family,
            self.norm,
            self._serial,
            self.quantile,
        )
        return model
