"""A seeded slice of every estimator against every kind of design. `make papers` runs the whole."""

import random

import pytest
from simulations import crossed

pytestmark = pytest.mark.filterwarnings("ignore::surveyfit.SurveyWarning")


def chosen_pairs():
    """Each estimator meets two kinds, and so each kind meets several estimators."""
    kinds = list(crossed.KINDS)
    random.Random(1).shuffle(kinds)
    turns = enumerate([*crossed.ESTIMATORS] * 2)
    return [(estimator, kinds[turn % len(kinds)]) for turn, estimator in turns]


@pytest.mark.parametrize(("estimator", "kind"), dict.fromkeys(chosen_pairs()))
def test_errors_agree_with_a_jackknife_from_outside(estimator, kind):
    checks = list(crossed.in_every_form(estimator, kind))
    assert [check.row() for check in checks if not check.passes] == []
    assert checks or estimator in crossed.NEED_REPLICATES
