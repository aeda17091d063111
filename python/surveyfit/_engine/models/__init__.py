"""From a likelihood to one group's fit."""
