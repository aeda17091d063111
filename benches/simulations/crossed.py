"""Every estimator's standard errors on every kind of design, against a jackknife from outside.

The jackknife drops one unit from the frame, and declares, adjusts and estimates everything again
through the public interface. It uses none of the library's variance code. The other units keep
their weights, so that a weight still means what it did to a trim or to a weight model.

A new estimator joins with one line in ESTIMATORS.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import surveyfit as sf

from simulations.checks import Check

STRATA, PSUS, HOUSEHOLDS, MEMBERS = 4, 25, 3, 5
ROWS = STRATA * PSUS * HOUSEHOLDS * MEMBERS
FIRST_FRACTION, SECOND_FRACTION = 0.5, 0.3
# A jackknife differs from linearisation by the PSUs' leverages: a few times 1 in 100, or more in
# a domain or with a dozen further parameters.
SLACK = 0.1


@cache
def sample() -> pl.DataFrame:
    """z explains much of y between PSUs, so that calibrating on it matters, and the weights
    depend on y, so that modelling them does."""
    random = np.random.default_rng(13)
    household = np.arange(ROWS) // MEMBERS
    psu = household // HOUSEHOLDS
    z = 0.8 * random.normal(size=psu.max() + 1)[psu] + 0.6 * random.normal(size=ROWS)
    x, noise = random.uniform(-2, 2, ROWS), random.normal(size=ROWS)
    y = 0.5 * x + 0.7 * z + 0.4 * random.normal(size=household.max() + 1)[household] + noise
    return pl.DataFrame(
        {
            "stratum": psu // PSUS,
            "psu": psu,
            "household": household,
            "w": 10 * random.lognormal(0.06 * y, 0.3),
            "one": 1.0,
            "x": x,
            "z": z,
            "y": y,
            "y2": y + random.normal(size=ROWS),
            "y3": y + random.normal(size=ROWS),
            "sex": random.choice(["f", "m"], ROWS),
            "sick": y + random.logistic(size=ROWS) > 0.5,
            "grade": np.digitize(y + random.logistic(size=ROWS), [-1, 1]),
            "visits": random.poisson(np.exp(0.3 * y)),
            "time": random.exponential(np.exp(-0.4 * y)),
            "event": random.random(ROWS) < 0.8,
            "inside": random.random(ROWS) < 0.7,
            "responds": random.logistic(size=ROWS) < 1.2 + 0.5 * z,
            "picked": random.random(ROWS) < 0.75,
        }
    )


@dataclass(frozen=True)
class Estimator:
    estimate: Callable[[Any], Any]
    is_about_model: bool = False
    """Such estimators drop finite-population corrections."""
    slack: float = SLACK


def logit(**options: Any) -> Callable[[Any], Any]:
    return lambda d: sf.glm(d, "sick ~ x + sex", family="binomial", **options)


def reweighted(weighting: str) -> Estimator:
    return Estimator(lambda d: sf.glm(d, "y ~ x", weighting=weighting), True)


def averaged(result: Any) -> Any:
    count = result.table().height
    return result.contrast(np.full(count, 1 / count))


CURVE = {"bandwidth": 0.8, "at": [-0.5, 0.5]}
INCOME = (pl.col("y") / 3).exp()
SPELLS = {"time": "time", "event": "event"}
# A jackknife of one quantile is not even consistent. That of an average of many is, and
# quantile curves are too slow for many.
SHARES, ROUGH = np.linspace(0.1, 0.9, 161), 0.45
ESTIMATORS = {
    "mean": Estimator(lambda d: sf.mean(d, ["y", "sick"], by="sex")),
    "total": Estimator(lambda d: sf.total(d, ["y", "visits"])),
    "ratio": Estimator(lambda d: sf.ratio(d, "y", "visits")),
    "variance": Estimator(lambda d: sf.variance(d, "y")),
    "proportion": Estimator(lambda d: sf.proportion(d, "grade")),
    "count": Estimator(lambda d: sf.count(d, "sick", by="grade")),
    "standard_deviation": Estimator(lambda d: sf.standard_deviation(d, "y")),
    "standardized": Estimator(
        lambda d: sf.mean(d, "y", by="sex", overall=True, standardize={"sick": {False: 1, True: 3}})
    ),
    "pairwise": Estimator(lambda d: sf.mean(d, "time", by="grade").pairwise(ratio=True)),
    "trend": Estimator(lambda d: sf.mean(d, "z", by="grade").trend(degree=2)),
    "contrast": Estimator(lambda d: sf.mean(d, "y", by="sick").contrast([1, -1])),
    "quantile": Estimator(lambda d: averaged(sf.quantile(d, "y", SHARES)), slack=0.15),
    "gini": Estimator(lambda d: sf.gini(d, pl.col("y").abs(), by="sex")),
    "lorenz": Estimator(lambda d: sf.lorenz(d, INCOME, [0.3, 0.8])),
    "share_ratio": Estimator(lambda d: sf.share_ratio(d, INCOME)),
    "entropy": Estimator(lambda d: sf.entropy(d, INCOME)),
    "atkinson": Estimator(lambda d: sf.atkinson(d, INCOME)),
    "poverty": Estimator(lambda d: sf.poverty(d, INCOME, line=0.8, alpha=1)),
    "relative poverty": Estimator(
        lambda d: sf.poverty(d, INCOME, relative=0.8, alpha=1, by="sex"), slack=ROUGH
    ),
    "cdf": Estimator(lambda d: sf.cdf(d, "y", at=[-1, 1], by="sex")),
    "t_test": Estimator(lambda d: sf.t_test(d, "y", group="sick", by="sex")),
    "covariance": Estimator(lambda d: sf.covariance(d, ["y", "z"])),
    "correlation": Estimator(lambda d: sf.correlation(d, ["y", "x", "z"])),
    "cronbach_alpha": Estimator(lambda d: sf.cronbach_alpha(d, ["y", "y2", "y3"])),
    "kappa": Estimator(lambda d: sf.crosstab(d, "sick", pl.col("y2") > 0).kappa()),
    "describe": Estimator(lambda d: sf.describe(d, ["y", "sick"], by="sex")),
    "estimating_equations": Estimator(
        lambda d: sf.estimating_equations(
            d, "visits", lambda b, f: f - np.exp(b[0]), start={"a": 0}
        )
    ),
    "crosstab": Estimator(lambda d: sf.crosstab(d, "sex", "sick")),
    "loglinear": Estimator(lambda d: sf.loglinear(d, "sick + grade")),
    "linear": Estimator(lambda d: sf.glm(d, "y ~ x", by="sex")),
    "logit": Estimator(logit()),
    "poisson": Estimator(lambda d: sf.glm(d, "visits ~ x", family="poisson")),
    "negative binomial": Estimator(lambda d: sf.glm(d, "visits ~ x", family="negative_binomial")),
    "tobit": Estimator(lambda d: sf.tobit(d, "y ~ x", lower=-1, upper=1.5)),
    "margins": Estimator(lambda d: logit()(d).margins("sex")),
    "slope": Estimator(lambda d: logit()(d).margins("x")),
    "margins at": Estimator(lambda d: logit()(d).margins(at={"x": [0, 1]}, by="sex")),
    "curve": Estimator(
        lambda d: sf.glm(d, "y ~ poly(x, 2) * sex").curve("x", at=[-1, 1], reference=0)
    ),
    "predictions": Estimator(lambda d: logit()(d).predict(sample().head(2))),
    "imputed_mean": Estimator(
        lambda d: sf.imputed_mean(
            d.with_columns(pl.when("event").then("y")), "y ~ x", by="sex", shift=0.5
        )
    ),
    "ordinal": Estimator(lambda d: sf.ordinal(d, "grade ~ x")),
    "multinomial": Estimator(lambda d: sf.multinomial(d, "grade ~ x")),
    "case_control": Estimator(lambda d: sf.case_control(d, "sick ~ x"), True),
    "unweighted case_control": Estimator(
        lambda d: sf.case_control(d, "sick ~ x", method="unweighted").contrast([0, 1]), True
    ),
    "unweighted": reweighted("none"),
    "stabilized": reweighted("stabilized"),
    "smoothed": reweighted("smoothed"),
    "smoothed_stabilized": reweighted("smoothed_stabilized"),
    "optimal": reweighted("optimal"),
    "sample_likelihood": Estimator(lambda d: sf.sample_likelihood(d, "y ~ x"), True),
    "binary sample_likelihood": Estimator(
        lambda d: sf.sample_likelihood(d, "sick ~ x", family="binomial", selection="linear"), True
    ),
    "mixed": Estimator(lambda d: sf.mixed(d, "y ~ x", group="household"), True),
    "panel_covariance": Estimator(lambda d: sf.panel_covariance(d, ["y", "y2", "y3"])),
    "smooth": Estimator(lambda d: sf.smooth(d, "y ~ x", **CURVE)),
    "twiced smooth": Estimator(lambda d: sf.smooth(d, "y ~ x", twiced=True, **CURVE)),
    "plug_in_smooth": Estimator(lambda d: sf.plug_in_smooth(d, "y ~ x", strata="sex", **CURVE)),
    "density": Estimator(lambda d: sf.density(d, "y", **CURVE)),
    "quantile_smooth": Estimator(
        lambda d: averaged(sf.quantile_smooth(d, "y ~ x", SHARES[::40], spline_df=3, at=[0])),
        slack=ROUGH,
    ),
    "kaplan_meier": Estimator(lambda d: sf.kaplan_meier(d, **SPELLS, at=[0.5, 1])),
    "cox": Estimator(lambda d: sf.cox(d, "x + sex", **SPELLS)),
    "survival_regression": Estimator(lambda d: sf.survival_regression(d, "x", **SPELLS)),
}


@dataclass(frozen=True)
class Kind:
    """What is done to a declared design."""

    adjust: Callable[[Any], Any] = lambda design: design
    fractions: tuple[float, ...] = ()
    """Of each stage, if it has finite-population corrections."""
    has_two_phases: bool = False


def calibrated(design: Any, **options: Any) -> Any:
    return sf.calibrate(design, {"sex": {"f": 7_700, "m": 8_100}, "z": 1_200}, **options)


def responding(design: Any) -> Any:
    return sf.adjust_nonresponse(design, "responds", model="z")


def subsampled(design: Any) -> Any:
    return sf.TwoPhaseDesign(design, selected="picked", strata="sex")


KINDS = {
    "plain": Kind(),
    "corrected": Kind(fractions=(FIRST_FRACTION,)),
    "two stages": Kind(fractions=(FIRST_FRACTION, SECOND_FRACTION)),
    "domain": Kind(lambda d: d.filter("inside")),
    "calibrated": Kind(calibrated),
    "raked domain": Kind(
        lambda d: calibrated(d, method="raking", linearization="exact").filter("inside"),
        (FIRST_FRACTION,),
    ),
    "nonresponse": Kind(responding),
    "nonresponse, calibrated": Kind(lambda d: calibrated(responding(d))),
    "trimmed": Kind(lambda d: sf.trim(d, upper=15)),
    "calibrated, trimmed": Kind(lambda d: sf.trim(calibrated(d), upper=15)),
    "two phases": Kind(subsampled, has_two_phases=True),
    "calibrated first phase": Kind(lambda d: subsampled(calibrated(d)), has_two_phases=True),
    "calibrated to first phase": Kind(
        lambda d: subsampled(d).calibrate_to_first_phase(["z"]), has_two_phases=True
    ),
}


def declared(data: Any, kind: Kind) -> Any:
    units = ["psu", "household"][: max(len(kind.fractions), 1)]
    fractions = list(kind.fractions) or None
    return sf.Design(data, weights="w", strata="stratum", psu=units, sampling_fraction=fractions)


def supplied(kind: Kind) -> Any:
    """A stratified jackknife, as an agency would write it."""
    data, weight = sample(), pl.col("w")
    replicates = {
        f"r{psu + 1}": pl.when(pl.col("psu") == psu)
        .then(0.0)
        .when(pl.col("stratum") == psu // PSUS)
        .then(weight * PSUS / (PSUS - 1))
        .otherwise(weight)
        for psu in range(STRATA * PSUS)
    }
    scale = (1 - sum(kind.fractions[:1])) * (PSUS - 1) / PSUS
    return sf.ReplicateDesign(
        data.with_columns(**replicates), weights="w", replicates="r", method="jkn", scale=scale
    )


@cache
def _folder() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    sample().write_parquet(Path(folder.name, "sample.parquet"))
    return folder


FORMS: dict[str, Callable[[Kind], Any]] = {
    "linearised": lambda kind: declared(sample(), kind),
    "built replicates": lambda kind: declared(sample(), kind).to_replicates("jackknife"),
    "supplied replicates": supplied,
    "scanned": lambda kind: declared(sf.scan(_folder().name, batch_rows=700), kind),
}


NEED_REPLICATES = ("twiced smooth", "plug_in_smooth")


def is_defined(estimator: str, kind: str, form: str) -> bool:
    """The others warn or refuse, and have tests of their own."""
    fractions, has_replicates = KINDS[kind].fractions, "replicates" in form
    needs_replicates = estimator in NEED_REPLICATES
    if len(fractions) > 1 and (has_replicates or needs_replicates):
        return False
    if fractions and has_replicates and ESTIMATORS[estimator].is_about_model:
        return False
    return has_replicates or not (needs_replicates and KINDS[kind].has_two_phases)


@cache
def _without_each(kind: str, unit: str) -> list[Any]:
    data = sample()
    frames = (data.filter(pl.col(unit) != each) for each in range(data[unit].max() + 1))
    designs = (sf.Design(each, weights="w", strata="stratum", psu="psu") for each in frames)
    if KINDS[kind].has_two_phases:
        # Only the estimates are used, but some estimators will not run without replicates.
        designs = (each.to_replicates("bootstrap", count=2, seed=0) for each in designs)
    return [KINDS[kind].adjust(each) for each in designs]


@cache
def outside_errors(estimator: str, kind: str) -> np.ndarray:
    def spread(unit: str, size: int) -> np.ndarray:
        """Σ n/(n - 1) Σ (θ without a unit - their mean)², over strata of n units."""
        results = map(ESTIMATORS[estimator].estimate, _without_each(kind, unit))
        values = np.array([each.table()["estimate"] for each in results])
        return size * values.reshape(-1, size, values.shape[1]).var(axis=1, ddof=1).sum(axis=0)

    fractions = () if ESTIMATORS[estimator].is_about_model else KINDS[kind].fractions
    variances = (1 - sum(fractions[:1])) * spread("psu", PSUS)
    if len(fractions) > 1:
        variances += fractions[0] * (1 - fractions[1]) * spread("household", HOUSEHOLDS)
    return np.sqrt(variances)


def compare(estimator: str, kind: str, form: str) -> Check:
    """The ratio of the errors that is furthest from one."""
    design = KINDS[kind].adjust(FORMS[form](KINDS[kind]))
    errors = ESTIMATORS[estimator].estimate(design).table()["std_error"].to_numpy()
    ratios = errors / outside_errors(estimator, kind)
    slack = ESTIMATORS[estimator].slack
    furthest = float(ratios[np.argmax(np.abs(np.log(ratios)))])
    return Check(f"{estimator}; {kind}; {form}", None, furthest, (1 / (1 + slack), 1 + slack))


def in_every_form(estimator: str, kind: str) -> Iterator[Check]:
    return (compare(estimator, kind, form) for form in FORMS if is_defined(estimator, kind, form))


def run() -> list[Check]:
    """Every miss, and each kind of design's furthest ratio."""
    checks = []
    for kind in KINDS:
        found = [check for estimator in ESTIMATORS for check in in_every_form(estimator, kind)]
        checks += [check for check in found if not check.passes]
        smooth = [each for each in found if each.accepted and each.accepted[1] == 1 + SLACK]
        checks.append(max(smooth, key=lambda check: abs(np.log(check.obtained))))
    return checks
