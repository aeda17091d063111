"""What every estimator shares: from a statistic to its estimates, and a likelihood to its fit."""
