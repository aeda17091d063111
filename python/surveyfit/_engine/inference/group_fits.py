"""A model's fit to each group, and their estimates stacked into one table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, get_args

from surveyfit._arguments import one_of
from surveyfit._data.batches import HoldsLazy
from surveyfit._design.analysis_rows import AnalysisRows
from surveyfit._engine.group_estimates import GroupEstimates, stack, with_null_groups
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._engine.models.model import Fitter, Model
from surveyfit._errors import Notes, warn
from surveyfit._results.estimates import TEST_COLUMNS
from surveyfit._results.estimation import Estimation
from surveyfit._types import Column

DfMethod = Literal["design", "residual"]


@dataclass(frozen=True)
class FitOptions:
    df_method: str = "design"
    superpopulation: bool = False
    offset: Column | None = None
    estimator: str = "pseudo-likelihood"

    @staticmethod
    def of(
        sample: AnalysisRows,
        df_method: str,
        superpopulation: bool = False,
        offset: Column | None = None,
    ) -> "FitOptions":
        if superpopulation and sample.is_with_replacement:
            warn(
                "Without a finite-population correction the design's variance already includes "
                "the superpopulation's, so superpopulation=True counts it twice."
            )
        one_of("df_method", df_method, get_args(DfMethod))
        return FitOptions(df_method, bool(superpopulation), offset)


@dataclass(frozen=True)
class GroupFits(HoldsLazy, lazy=("model", "by_group")):
    model: Model
    options: FitOptions
    by_group: Mapping[int, GroupFit | None]
    """None for a group that has no fit."""

    @staticmethod
    def solve(
        model: Model, options: FitOptions, notes: Notes, fit: Fitter | None = None
    ) -> "GroupFits":
        fits = model.fit_groups(notes, fit)
        if options.superpopulation:
            fits = {g: each and replace(each, superpopulation=True) for g, each in fits.items()}
        return GroupFits(model, options, fits)

    @property
    def fitted(self) -> dict[int, GroupFit]:
        return {group: fit for group, fit in self.by_group.items() if fit is not None}

    def coefficients(self) -> Estimation:
        """With their variances."""
        return self.stack(GroupFit.coefficients)

    def stack(self, estimate: Callable[[GroupFit], GroupEstimates]) -> Estimation:
        """A group without a fit gets a null row for each row of the fullest group."""
        made = {
            group: replace(estimate(fit), lost_df=fit.lost_df(self.options.df_method))
            for group, fit in self.fitted.items()
        }
        every = with_null_groups({group: made.get(group) for group in self.by_group})
        return stack(self.model.sample.groups, every, TEST_COLUMNS)
