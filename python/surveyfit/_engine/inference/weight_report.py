"""What a fit says about the weights that it used."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from surveyfit._data.groups import Groups
from surveyfit._data.rows import take
from surveyfit._design.weights import summarise_weights
from surveyfit._display.result import Table
from surveyfit._display.summaries import Heading
from surveyfit._engine.group_estimates import GroupEstimates, concatenate
from surveyfit._engine.models.group_fit import GroupFit
from surveyfit._types import Floats


def _before_and_after(model: GroupFit) -> list[Floats]:
    return [take(each, model.rows) for each in (model.sample.weights, model.weights.values)]


def _kish_effect(weights: Floats) -> float:
    return len(weights) * np.einsum("i,i", weights, weights) / weights.sum() ** 2


def weight_facts(models: Sequence[GroupFit]) -> dict[str, str]:
    effects = np.array([list(map(_kish_effect, _before_and_after(model))) for model in models])
    before, after = (
        " to ".join(dict.fromkeys(f"{end:.2f}" for end in (each.min(), each.max())))
        for each in effects.T
    )
    formulas = "; ".join(each.layout.formula.text for each in models[0].weights.models)
    facts = {"Weight model": formulas} if formulas else {}
    return facts | {"Kish's effect": f"{before} for the design's weights, {after} for these"}


def summarise_fit_weights(groups: Groups, models: Mapping[int, GroupFit]) -> Table:
    weights = [each for model in models.values() for each in _before_and_after(model)]
    table = summarise_weights(["design", "fit"] * len(models), weights).table()
    keys = groups.keys(np.repeat(list(models), 2), table.columns)
    return Table(pl.DataFrame([*keys, *table]), len(keys) + 1, Heading("Weights"))


def weight_model_block(model: GroupFit) -> GroupEstimates:
    blocks = []
    for each in model.weights.models:
        block, outcome = each.coefficients(), each.layout.formula.outcome
        assert outcome is not None
        names = pl.Series("model", [outcome.text] * len(block.estimates))
        blocks.append(replace(block, labels=[names, *block.labels]))
    return concatenate(blocks)
