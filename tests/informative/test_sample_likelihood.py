import numpy as np
import polars as pl
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from scipy import special, stats
from support import CLUSTERED, column, design, errors, logit, model_matrix, sample

CHANCES = {
    "exponential": np.exp,
    "linear": lambda u: u,
    "logit": special.expit,
    "probit": special.ndtr,
}
OUTCOMES = {"gaussian": "y", "poisson": "visits", "binomial": "sick", "multinomial": "health"}


def informative(family):
    y = pl.col(OUTCOMES[family])
    return sample().with_columns(w=pl.col("w") * (0.15 * (y - y.mean()) / y.std()).exp())


def fit_to(data, family, selection, **options):
    formula = f"{OUTCOMES[family]} ~ x"
    return sf.sample_likelihood(
        sf.Design(data, **CLUSTERED), formula, family=family, selection=selection, **options
    )


@pytest.mark.parametrize("selection", CHANCES)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_estimates_maximise_the_sample_likelihood(family, selection):
    from scipy.optimize import minimize_scalar

    data = informative(family)
    fit = fit_to(data, family, selection)
    x = data["x"].to_numpy()
    y = data[OUTCOMES[family]].to_numpy()
    gamma = column(fit.weight_model())

    def log_likelihood(beta, spread=1.0):
        eta = beta[0] + beta[1] * x
        if family == "gaussian":
            own, nodes = stats.norm.logpdf(y, eta, spread), np.linspace(-8, 8, 33)[:, None]
            values, masses = eta + spread * nodes, stats.norm.pdf(nodes)
        else:
            law = (
                stats.poisson(np.exp(eta))
                if family == "poisson"
                else stats.bernoulli(special.expit(eta))
            )
            values = np.arange(50)[:, None]
            own, masses = law.logpmf(y), law.pmf(values)
        chances = CHANCES[selection](gamma[0] + gamma[1] * x + values * (gamma[2] + gamma[3] * x))
        return (own - np.log((masses * chances).sum(axis=0))).sum()

    spread = 1.0
    if family == "gaussian":
        spread = minimize_scalar(lambda s: -log_likelihood(fit.coef, s), (0.5 * y.std(), y.std())).x
    slopes = [
        log_likelihood(fit.coef + h, spread) - log_likelihood(fit.coef - h, spread)
        for h in 1e-5 * np.eye(2)
    ]
    assert_allclose(np.array(slopes) / 2e-5, 0, atol=1e-4)


@pytest.mark.parametrize("selection", CHANCES)
@pytest.mark.parametrize("family", OUTCOMES)
def test_influence_values_count_both_steps(family, selection):
    # Among many copies of the sample, adding or dropping one row is a small, symmetric nudge.
    data = informative(family).head(400)
    copies = pl.concat([data] * 30)
    influence = fit_to(copies, family, selection).influence().row(7)
    more, fewer = (pl.concat([copies, data[7]]), pl.concat([copies.head(7), copies.slice(8)]))
    change = (fit_to(more, family, selection).coef - fit_to(fewer, family, selection).coef) / 2
    assert_allclose(influence, change, rtol=0, atol=2e-5 * np.abs(change).max())


def test_the_exponential_gaussian_case_is_eidehs_two_steps():
    data = informative("gaussian")
    x, y = model_matrix(data, ["x", "z"], ["g"]), data["y"].to_numpy()
    ols, squares = np.linalg.lstsq(x, y)[:2]
    gamma = np.linalg.lstsq(np.hstack([x, x * y[:, None]]), -np.log(data["w"].to_numpy()))[0][5:]
    fit = sf.sample_likelihood(sf.Design(data, **CLUSTERED), "y ~ x + z + g")
    assert_allclose(fit.coef, ols - squares / len(y) * gamma, rtol=1e-8)


def test_cells_of_the_outcome_alone_move_only_the_intercept():
    data = informative("binomial")
    y, w = data["sick"].to_numpy(), data["w"].to_numpy()
    expected = logit(model_matrix(data, ["x"]), y, np.ones(len(y)))[0] + [
        np.log(w[y == 1].mean() / w[y == 0].mean()),
        0,
    ]
    assert_allclose(
        fit_to(data, "binomial", "cells", selection_predictors="sick").coef, expected, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("family", "model"),
    [("binomial", lambda *a: sf.glm(*a, family="binomial")), ("multinomial", sf.multinomial)],
)
def test_saturated_cells_give_the_weighted_fit(family, model):
    formula = f"{OUTCOMES[family]} ~ g"
    fit = sf.sample_likelihood(design(), formula, family=family, selection="cells")
    weighted = model(design(), formula)
    assert_allclose([fit.coef, errors(fit)], [weighted.coef, errors(weighted)], rtol=1e-7)
    assert_allclose(errors(fit.margins("g")), errors(weighted.margins("g")), rtol=1e-7)


@pytest.mark.parametrize("family", OUTCOMES)
@pytest.mark.filterwarnings("ignore:With . estimates on 20 degrees of freedom")
def test_a_jackknife_agrees_with_linearisation(family):
    declared = sf.Design(informative(family), **CLUSTERED)
    fits = [
        sf.sample_likelihood(each, f"{OUTCOMES[family]} ~ x + g", family=family, selection="logit")
        for each in (declared, declared.to_replicates("jackknife"))
    ]
    assert_allclose(*map(errors, fits), rtol=1e-8)
    assert_allclose(*(fit.test("g", method="score").table().row(0) for fit in fits), rtol=0.05)


def test_an_empty_cell_is_reported():
    domain = design().filter((pl.col("g") != "c") | (pl.col("health") != 2))
    with pytest.warns(sf.SurveyWarning, match="some outcome never occurs"):
        fit = sf.sample_likelihood(
            domain,
            "health ~ I(1 * (g == 'a'))  + x",
            family="multinomial",
            selection_predictors="x + health + I(g == 'c'):health",
        )
    assert np.isfinite(errors(fit)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection": "cells"}, "categorical outcome"),
        ({"selection_predictors": "z + y"}, "'z', which the model lacks"),
        ({"selection_predictors": "I(y**2)"}, "linear in the outcome"),
        ({"family": "gamma"}, "Choose from"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(sf.SurveyError, match=message):
        sf.sample_likelihood(design(), "y ~ x", **options)
