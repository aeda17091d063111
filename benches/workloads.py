"""What is timed: each workload goes from a loaded frame to a table, declaring its design."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
import surveyfit as sf

NUMBERS = ["age", "income", "hours", "commute", "rooms", "bmi"]
FACTORS = ["sex", "race", "educ", "region"]
WIDE_FACTORS = [*FACTORS, "state", "occupation"]
MANY_NUMBERS = [f"x{k}" for k in range(100)]
NHANES_FACTORS = ["agecat", "race", "RIAGENDR"]
REPLICATES = 80
WARM_UP_ROWS = 50_000

Figures = tuple[list[float], list[float]]
"""Estimates and their standard errors, to be compared between tools."""


def first_strata(data: pl.DataFrame, rows: int = WARM_UP_ROWS) -> pl.DataFrame:
    """About so many rows, in whole strata, which make a design that every tool accepts."""
    count = max(1, data["stratum"].n_unique() * rows // data.height)
    return data.filter(pl.col("stratum").rank("dense") <= count)


@dataclass(frozen=True)
class Workload:
    ours: Callable[[pl.DataFrame], Figures]
    svy: Callable[[pl.DataFrame], Figures] | None = None
    r: str | None = None
    """An R expression, in terms of the helpers in peer.R."""
    tolerance: float = 1e-4
    """Peers stop iterating early, which moves their errors by up to about 1e-5."""
    baseline: str | None = None
    """Another workload of ours, which this one is reported as a multiple of."""
    prepare: Callable[[pl.DataFrame], pl.DataFrame] = pl.DataFrame.clone
    """Reshapes the data, before the clock starts."""
    warm_up: Callable[[pl.DataFrame], pl.DataFrame] = first_strata
    """A small part of the prepared data."""
    patience: float = 3_600
    """The seconds after which a peer is stopped, leaving a lower bound on its time."""
    columns: tuple[str, ...] = ()
    """Those that it has to read."""


def design_columns(replicated: bool) -> tuple[str, ...]:
    return ("weight", r"^repw\d+$") if replicated else ("weight", "stratum", "psu")


def design(data: pl.DataFrame, replicated: bool = False) -> Any:
    if replicated:
        # svy can centre a model's replicates only on their mean.
        return sf.ReplicateDesign(
            data, weights="weight", replicates="repw", method="sdr", center="mean"
        )
    return sf.Design(data, weights="weight", strata="stratum", psu="psu")


def svy_sample(data: pl.DataFrame, replicated: bool) -> Any:
    import svy

    if replicated:
        replicates = svy.SdrWgts(prefix="repw", n_reps=REPLICATES)
        return svy.Sample(data, svy.Design(wgt="weight", rep_wgts=replicates))
    return svy.Sample(data, svy.Design(wgt="weight", stratum="stratum", psu="psu"))


def svy_method(replicated: bool) -> str:
    return "replication" if replicated else "taylor"


def figures(result: Any) -> Figures:
    table = result.table()
    return table["estimate"].to_list(), table["std_error"].to_list()


def formula(outcome: str, factors: list[str] = FACTORS) -> str:
    return f"{outcome} ~ {' + '.join(NUMBERS + factors)}"


def regression(outcome: str, family: str, factors: list[str], replicated: bool) -> Workload:
    def ours(data: pl.DataFrame) -> Figures:
        return figures(sf.glm(design(data, replicated), formula(outcome, factors), family=family))

    def with_svy(data: pl.DataFrame) -> Figures:
        import svy

        terms = [*NUMBERS, *map(svy.Cat, factors)]
        model = svy_sample(data, replicated).glm
        fit = model.fit(outcome, x=terms, family=family, method=svy_method(replicated))
        return [term.est for term in fit.coefs], [term.se for term in fit.coefs]

    r_family = "quasibinomial" if family == "binomial" else family
    r = f"svyglm({formula(outcome, factors)}, design({str(replicated).upper()}), family={r_family})"
    columns = (*design_columns(replicated), outcome, *NUMBERS, *factors)
    return Workload(ours, with_svy, r, columns=columns)


def by_group(statistic: str, replicated: bool, by: tuple[str, ...] = ("state",)) -> Workload:
    def ours(data: pl.DataFrame) -> Figures:
        if statistic == "mean":
            return figures(sf.mean(design(data, replicated), "income", by=by))
        declared = design(data, replicated)
        return figures(sf.quantile(declared, "income", 0.5, by=by))

    def with_svy(data: pl.DataFrame) -> Figures:
        estimate = getattr(svy_sample(data, replicated).estimation, statistic)
        rows = estimate("income", by=by[0], method=svy_method(replicated)).estimates
        rows = sorted(rows, key=lambda row: row.by_level)
        # Each tool has its own interval for a median, so only the estimates are compared.
        return [row.est for row in rows], [row.se for row in rows if statistic == "mean"]

    r = f"svyby(~income, ~state, design({str(replicated).upper()}), "
    r = f"{r}svymean)" if statistic == "mean" else f"list(coef({r}svyquantile, 0.5)), NULL)"
    return (
        Workload(ours, with_svy, r, columns=(*design_columns(replicated), "income", *by))
        if len(by) == 1
        else Workload(ours, baseline="mean-rep" if replicated else "mean")
    )


def with_twenty(data: pl.DataFrame) -> pl.DataFrame:
    logs = pl.col(NUMBERS[:3]).log1p().name.prefix("log_")
    highs = (pl.col(NUMBERS) > pl.col(NUMBERS).median()).name.prefix("high_")
    return data.with_columns(logs, highs, pl.col("insured").cast(pl.Boolean))


def table_1(data: pl.DataFrame) -> Figures:
    """Ten numbers, and ten factors as text or Booleans."""
    derived = [name for name in data.columns if name.startswith(("log_", "high_"))]
    columns = [*NUMBERS, "score", *FACTORS[1:], "insured", *derived]
    return figures(sf.describe(design(data, True), columns, by="sex"))


def gini(data: pl.DataFrame) -> Figures:
    return figures(sf.gini(design(data, True), "income", by="state"))


def smoother(replicated: bool) -> Workload:
    def ours(data: pl.DataFrame) -> Figures:
        at = np.linspace(data["bmi"].min(), data["bmi"].max(), 401)
        curve = sf.smooth(design(data, replicated), "score ~ bmi", bandwidth=1.5, at=at)
        estimates, errors = figures(curve)
        # R bins coarsely, so only the well-filled middle of the range is compared.
        return estimates[100:250], errors[100:250]

    r = "list(svysmooth(score ~ bmi, design(), bandwidth=1.5, ngrid=401)[[1]]$y[101:250], NULL)"
    columns = (*design_columns(replicated), "score", "bmi")
    return Workload(ours, r=None if replicated else r, tolerance=2e-3, columns=columns)


def after_logit(ask: Callable[[Any], Figures]) -> Workload:
    """Times only the question, on a fit that is made once, in the first call."""
    fits = {}

    def ours(data: pl.DataFrame) -> Figures:
        if data.height not in fits:
            fits[data.height] = sf.glm(design(data), formula("insured"), family="binomial")
        return ask(fits[data.height])

    return Workload(ours, baseline="logit")


def likelihood_ratio(fit: Any) -> Figures:
    return fit.test("educ", method="lrt").table()["statistic"].to_list(), []


def multinomial(data: pl.DataFrame) -> Figures:
    classes = data.with_columns(
        quarter=pl.col("insured") * 2 + (pl.col("score") > pl.col("score").mean())
    )
    return figures(sf.multinomial(design(classes), formula("quarter")))


def reweighted(weighting: str) -> Workload:
    def ours(data: pl.DataFrame) -> Figures:
        return figures(
            sf.glm(design(data), formula("insured"), family="binomial", weighting=weighting)
        )

    return Workload(ours, baseline="logit")


def bayes(draws: int, rows: int | None = None) -> Workload:
    """Two numbers of draws at two sizes show what a draw costs."""

    def ours(data: pl.DataFrame) -> Figures:
        declared = sf.Design(data[:rows], weights="weight")
        return figures(
            sf.bayes_trim(declared, "score ~ age + bmi", draws=draws, seed=1, progress=False)
        )

    return Workload(ours)


def with_spells(data: pl.DataFrame) -> pl.DataFrame:
    """Nearly every time is distinct, which is the hard case."""
    return data.with_columns(spell=pl.col("income").cast(pl.Float64) + pl.col("score").abs())


def cox(r: str | None = None, replicated: bool = False) -> Workload:
    predictors = NUMBERS[2:5] + FACTORS

    def ours(data: pl.DataFrame) -> Figures:
        declared = design(data, replicated)
        return figures(sf.cox(declared, " + ".join(predictors), time="spell", event="insured"))

    columns = (*design_columns(replicated), "spell", "insured", *predictors)
    r = r and r.format(f"Surv(spell, insured) ~ {' + '.join(predictors)}")
    return Workload(ours, r=r, prepare=with_spells, patience=120, columns=columns)


def kaplan_meier(data: pl.DataFrame) -> Figures:
    table = sf.kaplan_meier(design(data), time="spell", event="insured").table()[:-1:1_000]
    return table["estimate"].to_list(), table["std_error"].to_list()


def nhanes_logit() -> Workload:
    """On the bundled table, whatever the simulated data."""
    text = f"HI_CHOL ~ {' + '.join(NHANES_FACTORS)}"

    def ours(data: pl.DataFrame) -> Figures:
        declared = sf.Design(data, weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
        return figures(sf.glm(declared, text, family="binomial"))

    def with_svy(data: pl.DataFrame) -> Figures:
        import svy

        sample = svy.Sample(data, svy.Design(wgt="WTMEC2YR", stratum="SDMVSTRA", psu="SDMVPSU"))
        fit = sample.glm.fit("HI_CHOL", x=list(map(svy.Cat, NHANES_FACTORS)), family="binomial")
        return [term.est for term in fit.coefs], [term.se for term in fit.coefs]

    def table(_: pl.DataFrame) -> pl.DataFrame:
        factors = pl.col(NHANES_FACTORS).cast(pl.String)
        return sf.datasets.nhanes().drop_nulls().with_columns(factors)

    return Workload(
        ours,
        with_svy,
        prepare=table,
        warm_up=lambda data: data.gather_every(10),
        columns=("WTMEC2YR", "SDMVSTRA", "SDMVPSU", "HI_CHOL", *NHANES_FACTORS),
    )


def awkward(
    prepare: Callable[[pl.DataFrame], pl.DataFrame],
    text: str = formula("insured"),
    declare: Callable[[pl.DataFrame], Any] = design,
) -> Workload:
    def ours(data: pl.DataFrame) -> Figures:
        return figures(sf.glm(declare(data), text, family="binomial"))

    return Workload(ours, baseline="logit", prepare=prepare)


def in_pairs(data: pl.DataFrame) -> pl.DataFrame:
    """Twice the rows, two to a PSU, in no order."""
    psu = np.random.default_rng(0).permutation(2 * data.height) // 2
    return pl.concat([data, data]).with_columns(psu=psu, stratum=psu % 500)


def with_counties(data: pl.DataFrame) -> pl.DataFrame:
    numbers = pl.Series(np.random.default_rng(0).integers(1_000, size=data.height))
    return data.with_columns(county="county" + numbers.cast(pl.String))


def with_many_numbers(data: pl.DataFrame) -> pl.DataFrame:
    random = np.random.default_rng(0)
    return data.with_columns(
        pl.Series(name, random.normal(size=data.height)) for name in MANY_NUMBERS
    )


WORKLOADS = {
    "logit": regression("insured", "binomial", FACTORS, False),
    "linear": regression("score", "gaussian", FACTORS, False),
    "logit-wide": regression("insured", "binomial", WIDE_FACTORS, False),
    "logit-rep": regression("insured", "binomial", FACTORS, True),
    "linear-rep": regression("score", "gaussian", FACTORS, True),
    "logit-nhanes": nhanes_logit(),
    "mean": by_group("mean", False),
    "mean-rep": by_group("mean", True),
    "median": by_group("median", False),
    "median-rep": replace(by_group("median", True), svy=None, r=None),
    "gini-rep": Workload(gini, baseline="median-rep"),
    "describe-rep": Workload(table_1, prepare=with_twenty, baseline="mean-rep"),
    "mean-5100": by_group("mean", False, ("state", "occupation")),
    "mean-rep-5100": by_group("mean", True, ("state", "occupation")),
    "smooth": smoother(False),
    "smooth-rep": replace(smoother(True), baseline="linear-rep"),
    "lrt": after_logit(likelihood_ratio),
    "margins": after_logit(lambda fit: figures(fit.margins("educ"))),
    "multinomial": Workload(multinomial, baseline="logit"),
    **{
        name: reweighted(name)
        for name in ("stabilized", "smoothed", "smoothed_stabilized", "optimal")
    },
    "cox": cox("svycoxph({}, design())"),
    "cox-rep": replace(cox(replicated=True), baseline="cox"),
    "cox-50000": replace(
        cox("svycoxph({}, design())"), prepare=lambda data: with_spells(first_strata(data, 50_000))
    ),
    # svycoxph spends nearly all its time on score residuals, so this is R's fit without them.
    "cox-without-r-errors": cox("list(coef(coxph({}, data, weights=weight, robust=FALSE)), NULL)"),
    "kaplan-meier": Workload(
        kaplan_meier, prepare=with_spells, columns=(*design_columns(False), "spell", "insured")
    ),
    "psus-of-two": awkward(in_pairs),
    "jackknife-2000": awkward(
        lambda data: data.with_columns(pl.col("psu") % 4),
        declare=lambda data: design(data).to_replicates("jackknife"),
    ),
    "levels-1000": awkward(with_counties, formula("insured", [*FACTORS, "county"])),
    "numbers-100": awkward(with_many_numbers, f"insured ~ {' + '.join(MANY_NUMBERS)}"),
    "bayes-1000": bayes(1_000),
    "bayes-11000": bayes(11_000),
    "bayes-1000-small": bayes(1_000, 10_000),
    "bayes-11000-small": bayes(11_000, 10_000),
}
