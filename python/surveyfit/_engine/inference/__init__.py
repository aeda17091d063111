"""From the groups' fits to coefficients, tests, predictions and margins."""
