"""From a statistic to its estimates, in any groups and on any design."""
