"""Random analyses, each written here and in R."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import surveyfit as sf

from agreement.designs import pick

RIGHT_SIDES = (
    "x",
    "x + z",
    "gappy + kind",
    "x + kind + h",
    "x * kind",
    "kind * h",
    "h + h:x",
    "log(z) + I(x^2) + h",
    "poly(x, 2) + kind",
    "bs(x, df = 4)",
    "ns(z, df = 3) + h",
)
RESPONSES = (
    ("y", "gaussian", "identity", "gaussian"),
    ("y", "gaussian", "log", "gaussian"),
    ("sick", "binomial", "logit", "quasibinomial"),
    ("sick", "binomial", "probit", "quasibinomial"),
    ("sick", "binomial", "cloglog", "quasibinomial"),
    ("visits", "poisson", "log", "quasipoisson"),
    ("visits", "poisson", "sqrt", "quasipoisson"),
    ("cost", "gamma", "log", "Gamma"),
    ("cost", "gamma", "inverse", "Gamma"),
    ("cost", "inverse_gaussian", "log", "inverse.gaussian"),
)


@dataclass(frozen=True)
class Analysis:
    name: str
    ours: Callable[[Any], Any]
    r: str
    """An expression in `design` and the helpers of cases.R."""
    tolerance: float = 1e-7
    r_fit: str | None = None
    """For a model, an R function that fits it to one replicate."""


def random_analysis(random: np.random.Generator) -> Analysis:
    makers = [
        *[_glm] * 6,
        *[_moment] * 4,
        _cox,
        _cox,
        _quantile,
        _ordinal,
        _survival,
        _table,
        _wald,
    ]
    return pick(random, makers)(random)


def _moment(random: np.random.Generator) -> Analysis:
    y, by = pick(random, ["y", "gappy", "visits"]), pick(random, [None, "kind"])
    name, arguments, function, r_arguments = pick(
        random,
        [
            ("mean", [y], "svymean", f"~{y}"),
            ("total", [y], "svytotal", f"~{y}"),
            ("variance", [y], "svyvar", f"~{y}"),
            ("ratio", [y, "z"], "svyratio", f"~{y}, denominator = ~z"),
            ("proportion", ["kind"], "svymean", "~kind"),
        ],
    )
    by = None if name == "proportion" else by
    call = (
        f"{function}({r_arguments}, design = design"
        if by is None
        else f"svyby({r_arguments}, by = ~{by}, design = design, FUN = {function}"
    )
    return Analysis(
        name,
        lambda design: getattr(sf, name)(design, *arguments, by=by),
        f"estimates({call}, na.rm = TRUE))",
    )


def _quantile(random: np.random.Generator) -> Analysis:
    share = pick(random, [0.3, 0.5, 0.62])
    return Analysis(
        "quantile",
        lambda design: sf.quantile(design, "y", share, interval="observed_share"),
        f"estimates(svyquantile(~y, design, {share}, qrule = 'math', df = df))",
    )


def _glm(random: np.random.Generator, right_side: str | None = None) -> Analysis:
    right_side = right_side or pick(random, RIGHT_SIDES)
    y, family, link, r_family = pick(random, RESPONSES)
    offset = pick(random, [None, "exposure"]) if link == "log" else None
    formula = f"{y} ~ {right_side}"
    r_formula = formula if offset is None else f"{formula} + offset({offset})"
    return Analysis(
        "glm",
        lambda design: sf.glm(design, formula, family=family, link=link, offset=offset),
        f"estimates(svyglm({r_formula}, design, family = {r_family}('{link}'), control = tight))",
        # R stops on the change in deviance, which leaves about its square root in a coefficient.
        1e-5,
        f"damped({r_formula}, {r_family}('{link}'))",
    )


def _wald(random: np.random.Generator) -> Analysis:
    model = _glm(random, "x + kind")
    r = f"regTermTest({model.r.removeprefix('estimates')}, ~kind)$Ftest"
    return Analysis(
        "wald", lambda design: model.ours(design).test("kind", method="wald"), r, model.tolerance
    )


def _ordinal(random: np.random.Generator) -> Analysis:
    right_side, link = pick(random, ["x", "x + kind"]), pick(random, ["logit", "probit"])
    method = "logistic" if link == "logit" else link
    formula = f"factor(grade) ~ {right_side}"
    return Analysis(
        "ordinal",
        lambda design: sf.ordinal(design, f"grade ~ {right_side}", link=link),
        f"estimates(svyolr({formula}, design, method = '{method}', control = tight_optim))",
        # R differentiates numerically.
        1e-4,
        f"ordinal({formula}, '{method}')",
    )


def _cox(random: np.random.Generator) -> Analysis:
    right_side, ties = (
        pick(random, ["x", "gappy + kind", "x * kind + z"]),
        pick(random, ["efron", "breslow"]),
    )
    entry, strata = pick(random, [None, "entry"]), pick(random, [None, "h"])
    r_formula = (
        f"Surv({'entry, ' * bool(entry)}time, sick) ~ {right_side}{' + strata(h)' * bool(strata)}"
    )
    return Analysis(
        "cox",
        lambda design: sf.cox(
            design, right_side, time="time", event="sick", entry=entry, ties=ties, strata=strata
        ),
        f"estimates(svycoxph({r_formula}, design, method = '{ties}', control = tight_cox))",
        1e-6,
        f"proportional({r_formula}, '{ties}')",
    )


def _survival(random: np.random.Generator) -> Analysis:
    distribution = pick(random, ["weibull", "exponential", "lognormal", "loglogistic"])
    formula = "Surv(time, sick) ~ x + kind"
    return Analysis(
        "survival_regression",
        lambda design: sf.survival_regression(
            design, "x + kind", time="time", event="sick", distribution=distribution
        ),
        f"with_scale(svysurvreg({formula}, design, dist = '{distribution}', control = tight_aft))",
        1e-6,
        f"accelerated({formula}, '{distribution}')",
    )


def _table(random: np.random.Generator) -> Analysis:
    method, statistic = pick(random, [("rao_scott", "F"), ("wald", "Wald")])
    return Analysis(
        "crosstab",
        lambda design: sf.crosstab(design, "kind", "sick").test(method=method),
        f"svychisq(~kind + sick, design, statistic = '{statistic}')$statistic",
    )
