"""The share of each level of a variable."""

from surveyfit._arguments import one_of
from surveyfit._data.groups import By
from surveyfit._data.measures import Measure
from surveyfit._descriptive.factors import Factors, Missing
from surveyfit._descriptive.standardizing import Standard, Standardize, as_standardized, mean_of
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._design.base import BaseDesign
from surveyfit._engine.statistics.estimate import tabulate
from surveyfit._engine.statistics.shares import INTERVALS, Interval, Proportions
from surveyfit._engine.statistics.sums import find_sums
from surveyfit._engine.statistics.totals import Ratio
from surveyfit._engine.statistics.variables import Variables
from surveyfit._errors import listing


def proportion(
    design: BaseDesign,
    y: Variables,
    *,
    by: By = None,
    interval: Interval = "logit",
    missing: Missing = "drop",
    reliability: bool = False,
    overall: bool = False,
    standardize: Standardize = None,
) -> Proportions:
    """Estimate the share of each level, among the rows where the variable is known.

    Every group gets a row for every level in the whole sample, or of an Enum.

    Args:
        design: The sample, or a domain of it.
        y: A column, or a list of them.
        by: Columns whose combinations are the groups.
        interval: "logit", "korn_graubard", "wilson" or "wald". A share of exactly 0 or 1 always
            gets the one-sided Korn-Graubard interval.
        missing: "drop" leaves out the rows where the variable is null or NaN. "level" counts
            them as a last, null level, if the sample has any.
        reliability: Add the verdict of the NCHS Data Presentation Standards for Proportions.
        overall: As for `total`.
        standardize: As for `mean`.
    """
    one_of("interval", interval, INTERVALS)
    sample = AnalysisRows.of(design)
    factors, standard = Factors.read(sample, y, missing), Standard.read(sample, standardize)
    sums = find_sums(sample, shares_of(factors, standard), by, overall)
    found = as_standardized(tabulate(sums, factors.keys), sums, standard)
    title = f"Proportions of {listing(factors.names)} ({interval} intervals)"
    return Proportions(found, title, interval, reliability)


def shares_of(factors: Factors, standard: Standard | None) -> list[Ratio]:
    pairs = zip(factors.names, factors.codes, strict=True)
    return [mean_of(name, Measure("levels", codes), standard) for name, codes in pairs]
