"""Statistics that are any function of the weights: ours, and those that users write."""
