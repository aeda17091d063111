"""Kernels and their constants."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from surveyfit._arguments import one_of
from surveyfit._types import Floats

KernelName = Literal["gaussian", "epanechnikov"]


@dataclass(frozen=True)
class Kernel:
    kind: Literal[KernelName, "twiced_gaussian"]
    parameter: float = 0.0
    """How much of its second derivative a Gaussian loses, or a twiced Gaussian's wider spread."""

    @staticmethod
    def named(name: KernelName) -> "Kernel":
        one_of("kernel", name, get_args(KernelName))
        return Kernel(name)

    @property
    def is_compact(self) -> bool:
        return self.kind == "epanechnikov"

    @property
    def radius(self) -> float:
        """In bandwidths, where the kernel is cut."""
        if self.is_compact:
            return 1.0
        # A Gaussian has 2e-9 of its mass beyond six standard deviations.
        return 6.0 * self.parameter if self.kind == "twiced_gaussian" else 6.0

    @property
    def support(self) -> float:
        """In bandwidths, how near a row must be for a curve to have data."""
        return 1.0 if self.is_compact else 4.0

    def shape(self, u: Floats) -> Floats:
        """The plain kernel's height, relative to that at its centre."""
        return np.maximum(1 - u**2, 0) if self.is_compact else np.exp(-(u**2) / 2)

    def bin_width(self, bandwidth: float) -> float:
        """A compact kernel's corners need fine bins, of a round width so that the values of
        heaped data fall on their edges, where the kernel is exact."""
        if not self.is_compact:
            return bandwidth / 32
        decade = 10.0 ** math.floor(math.log10(bandwidth) - 2.3)
        return decade * max((k for k in (2, 5) if k * decade <= bandwidth / 200), default=1)

    @property
    def equivalence(self) -> float:
        """The bandwidth that smooths as much as a Gaussian bandwidth of 1."""
        return (30 * math.sqrt(math.pi)) ** 0.2 if self.is_compact else 1.0

    def roughness_and_moment(self, order: int) -> tuple[float, float]:
        """∫K² and ∫uʳK, for the kernel of order r that a local polynomial amounts to."""
        if self.is_compact:
            return (3 / 5, 1 / 5) if order == 2 else (5 / 4, -1 / 21)
        root = math.sqrt(math.pi)
        return (1 / (2 * root), 1.0) if order == 2 else (27 / (32 * root), -3.0)
