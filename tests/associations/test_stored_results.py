"""Tests, associations and indices against R's survey package."""

import polars as pl
import pytest
import surveyfit as sf
from support import assert_matches, column, design, stored

ESTIMATES = {
    "t_test": lambda d: sf.t_test(d, "y", group="sick"),
    "covariance": lambda d: sf.covariance(d, ["y", "x"]),
    "correlation": lambda d: sf.correlation(d, ["y", "x"]),
    "alpha": lambda d: sf.cronbach_alpha(d, ["x", "y", "health"]),
    "kappa": lambda d: sf.crosstab(d, "sick", (pl.col("x") > 0).cast(pl.Float64)).kappa(),
    "cdf": lambda d: sf.cdf(d, "visits", at=[1, 2.5]),
    "theil": lambda d: sf.entropy(d, "cost"),
    "atkinson": lambda d: sf.atkinson(d, "cost", epsilon=2),
    "poverty_gap": lambda d: sf.poverty(d, "cost", line=8, alpha=1),
}
SCORES = {"wilcoxon": "wilcoxon", "median": "median", "vanderWaerden": "van_der_waerden"}


@pytest.mark.filterwarnings("ignore:A few PSUs")
@pytest.mark.parametrize("case", stored("associations"), ids=lambda c: f"{c['name']}-{c['design']}")
def test_it_matches_r(case):
    if case["name"] in SCORES:
        test = sf.rank_test(
            design(case["design"]),
            pl.col("y") / pl.col("cost"),
            group="sick",
            score=SCORES[case["name"]],
        )
        assert column(test, "statistic") == pytest.approx(case["statistic"], rel=1e-8)
    else:
        assert_matches(ESTIMATES[case["name"]](design(case["design"])), case)
