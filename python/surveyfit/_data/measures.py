"""What a kernel can sum in each group."""

from dataclasses import dataclass

from surveyfit._data.batches import HoldsLazy, MaybeLazy
from surveyfit._data.coding import Codes
from surveyfit._types import Floats, Numbers


@dataclass(frozen=True)
class Measure(HoldsLazy, lazy=("values",)):
    """What is summed: "one", "value", "levels", or against each group's parameter, a
    "deviation", a "squared_deviation" or the indicator of "at_most"."""

    kind: str
    values: MaybeLazy[Numbers] | Codes | None = None
    parameters: Floats | None = None


ONE = Measure("one")
