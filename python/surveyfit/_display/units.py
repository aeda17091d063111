"""What a result's estimates measure, as far as its kind says."""

from dataclasses import dataclass, field

_SHARES = ("Proportions", "Cell shares", "Row shares", "Column shares")
_OTHER_SHARES = ("Distribution function", "Lorenz curve", "Poverty rate")
_OWN_HEADS = ("Mean", "Total", "Ratio", "Count", "Variance", "Standard deviation", "Gini")
_OF_TWO_VARIABLES = ("Covariance", "Correlation")
_COMPARISONS = {"Differences": "Difference", "Ratios": "Ratio", "Trend": "Slope"}
_ORDERS = {"Differences": "second minus first", "Ratios": "second over first"}


@dataclass(frozen=True)
class Unit:
    head: str
    """Of the column of estimates."""
    is_percent: bool = False
    """Whether estimates are shown times 100."""
    is_ratio: bool = False
    """Whether 1 means no difference."""
    facts: dict[str, str] = field(default_factory=dict)
    variable_keys: tuple[str, ...] = ("variable",)
    """The label columns that hold the names of variables."""

    @property
    def is_share(self) -> bool:
        return self.head == "Percent"

    @staticmethod
    def of(kind: str, title: str, exponentiated: bool) -> "Unit":
        """A derived kind reads as "Differences along sex from Proportions"."""
        own, _, source = kind.removeprefix("Pooled ").partition(" from ")
        comparison = own.partition(" along ")[0] if " along " in own else ""
        facts = {"Comparison": _ORDERS[comparison]} if comparison in _ORDERS else {}
        if exponentiated:
            facts = {"Comparison": _ORDERS["Ratios"]} if facts else {}
            return Unit("Ratio" if source else _ratio_head(title), is_ratio=True, facts=facts)
        if comparison in _COMPARISONS:
            head, is_ratio = _COMPARISONS[comparison], comparison == "Ratios"
            is_percent = source in _SHARES and not is_ratio
            return Unit(head + " (percentage points)" * is_percent, is_percent, is_ratio, facts)
        if source in _SHARES and own == "Contrast":
            # A function of them, such as a ratio, is no percentage.
            return Unit("Estimate", facts={"Unit": "shares enter as proportions, from 0 to 1"})
        if own in _SHARES:
            return Unit("Percent", is_percent=True)
        if own.startswith(_OTHER_SHARES):
            return Unit(f"{own.partition(' below ')[0]} (%)", is_percent=True)
        if own in _OF_TWO_VARIABLES:
            return Unit(own, variable_keys=("first", "second"))
        return Unit(own if own in _OWN_HEADS else "Estimate")


def _ratio_head(title: str) -> str:
    # Only what comes before the formula, which may have any words in it.
    model = title.removeprefix("Pooled: ").partition(": ")[0].lower()
    if "logit" in model and "multinomial" not in model:
        return "Odds ratio"
    return "Hazard ratio" if "cox model" in model else "Ratio"
