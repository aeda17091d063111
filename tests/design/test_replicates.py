import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
import surveyfit as sf
from numpy.testing import assert_allclose
from support import CLUSTERED, assert_same, column, design, errors, frame, jackknife_weights, sample
from surveyfit._design.hadamard import hadamard, smallest_order

# The examples worked by hand have two or three rows.
pytestmark = pytest.mark.filterwarnings("ignore:A few PSUs")


def with_means(means, **options):
    """A design whose mean is 2, and whose replicates have the given means."""
    columns = {f"r{k + 1}": [10 - mean, mean] for k, mean in enumerate(means)}
    data = frame(y=[0, 10], w=[8, 2], **columns)
    return sf.ReplicateDesign(data, weights="w", replicates="r", **options)


def mean_variance(declared):
    return errors(sf.glm(declared, "y ~ 1"))[0] ** 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "sdr"}, 18),
        ({"method": "sdr", "center": "mean"}, 14),
        ({"method": "brr"}, 18 / 4),
        ({"method": "brr", "fay": 0.5}, 18),
        ({"method": "jk1"}, 18 * 3 / 4),
        ({"method": "jk2"}, 18),
        ({"method": "bootstrap"}, 6),
        ({"method": "custom", "scale": 0.1}, 1.8),
        ({"method": "jkn", "scale": [0.5, 0.5, 0.75, 0.25]}, 0.5 + 0.75 + 4),
    ],
)
def test_scales_and_centres(options, expected):
    assert mean_variance(with_means([1, 2, 3, 6], **options)) == pytest.approx(expected)


def test_the_summary_shows_the_scale():
    assert "4 SDR replicates, scale 1, centred on the estimate" in repr(
        with_means([1, 2, 3, 6], method="sdr")
    )


def test_a_negative_weight_keeps_its_sign():
    assert mean_variance(with_means([-8, 2], method="jk2")) == pytest.approx(100)


def test_a_replicate_with_no_weight_in_the_domain_is_counted_and_left_out():
    data = frame(y=[0, 10, 5], w=[8, 2, 9], r1=[0, 0, 19], r2=[5, 5, 9], r3=[9, 1, 9])
    declared = sf.ReplicateDesign(data, weights="w", replicates="r", method="jk2")
    with pytest.warns(sf.SurveyWarning, match=r"\(1 for.*without rescaling"):
        assert mean_variance(declared.filter(pl.col("y") != 5)) == pytest.approx(9 + 1)


def test_a_row_with_only_replicate_weight_counts_in_the_replicates():
    data = frame(y=[0, 4, 8], w=[1, 1, 0], r1=[1, 1, 1], r2=[1, 1, 0])
    fit = sf.glm(sf.ReplicateDesign(data, weights="w", replicates="r", method="jk2"), "y ~ 1")
    assert errors(fit)[0] == pytest.approx(2)
    assert "2 used" in repr(fit)


def test_weights_and_factors_cannot_be_confused():
    data = frame(y=[1, 3], w=[100, 100], f1=[0, 2], f2=[2, 0], r1=[0, 200], r2=[200, 0])
    for prefix, factors in [("f", True), ("r", False)]:
        options = {"weights": "w", "replicates": prefix, "method": "brr"}
        assert mean_variance(sf.ReplicateDesign(data, factors=factors, **options)) == pytest.approx(
            1
        )
        with pytest.raises(sf.SurveyError, match=f"Pass factors={factors}"):
            sf.ReplicateDesign(data, factors=not factors, **options)


def test_a_prefix_matches_digits_in_numeric_order_without_the_main_weight():
    columns = {f"W{k}": [10 - k / 2, k / 2] for k in (10, 2, 1, *range(3, 10))}
    data = frame(y=[0, 10], W=[1, 1], W0=[10, 0], W1x=[1, 1], **columns)
    options = {"weights": "W0", "method": "custom", "scale": [0] * 9 + [1]}
    assert mean_variance(sf.ReplicateDesign(data, replicates="W", **options)) == pytest.approx(25)
    selected = sf.ReplicateDesign(data, replicates=cs.matches(r"^W\d+$"), **options)
    assert selected.degrees_of_freedom == 9
    with pytest.warns(sf.SurveyWarning, match="9 replicate columns.*1 to 10"):
        sf.ReplicateDesign(data.drop("W4"), weights="W0", replicates="W", method="sdr")


def test_degrees_of_freedom():
    data = frame(h=np.repeat(range(4), 4), y=np.arange(16.0))
    assert sf.Design(data, strata="h").to_replicates("jackknife").degrees_of_freedom == 12
    assert with_means([1, 2, 3, 6], method="sdr").degrees_of_freedom == 3
    stated = with_means([1, 2, 3, 6], method="sdr", degrees_of_freedom=9)
    assert stated.filter(pl.col("y") > 0).degrees_of_freedom == 9
    assert column(sf.glm(stated, "y ~ 1"), "df") == [9]


def test_a_built_jackknife_equals_its_columns():
    weights, scales = zip(*jackknife_weights(sample()), strict=True)
    data = sample().with_columns(pl.Series(f"r{k + 1}", w) for k, w in enumerate(weights))
    supplied = sf.ReplicateDesign(data, weights="w", replicates="r", method="jkn", scale=scales)
    built = design().to_replicates("jackknife")
    assert_same(*(sf.glm(each, "sick ~ x + g", family="binomial") for each in (supplied, built)))


@pytest.mark.parametrize("at_least", [*range(1, 130, 4), 2_001])
def test_hadamard_matrices(at_least):
    order = smallest_order(at_least)
    matrix = hadamard(order).astype(float)
    assert at_least <= order < at_least + 12
    assert (matrix[0] == 1).all()
    assert (matrix @ matrix.T == order * np.eye(order)).all()


@pytest.mark.parametrize(("strata", "fay"), [(1, 0), (7, 0), (8, 0.3), (45, 0.5), (2_000, 0)])
def test_balanced_replicates_give_a_linear_statistic_its_exact_variance(strata, fay):
    y = np.random.default_rng(strata).normal(size=2 * strata)
    declared = sf.Design(frame(h=np.repeat(range(strata), 2), y=y), strata="h", population_size=5)
    for center in ("estimate", "mean"):
        balanced = declared.to_replicates("brr", fay=fay, center=center)
        assert mean_variance(balanced) == pytest.approx(mean_variance(declared), rel=1e-7)


def test_the_bootstrap_is_seeded_and_close_to_linearisation():
    def bootstrap(seed, count):
        return errors(
            sf.glm(design("corrected").to_replicates("bootstrap", count=count, seed=seed), "y ~ x")
        )

    assert (bootstrap(1, 50) == bootstrap(1, 50)).all()
    assert (bootstrap(1, 50) != bootstrap(2, 50)).all()
    # With 4,000 replicates a standard error's own relative error is about 1.1%.
    assert_allclose(bootstrap(3, 4_000), errors(sf.glm(design("corrected"), "y ~ x")), rtol=0.04)


@pytest.mark.parametrize("rule", ["certainty", "center", "average"])
def test_the_jackknife_follows_the_lonely_psu_rule(rule):
    declared = sf.Design(frame(h=list("AAB"), y=[2, 4, 9]), strata="h", lonely_psu=rule)
    assert mean_variance(declared.to_replicates("jackknife")) == pytest.approx(
        mean_variance(declared)
    )


def test_replicates_of_several_stages_warn():
    with pytest.warns(sf.SurveyWarning, match="first stage only"):
        design("two_stage").to_replicates("jackknife")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "jkn"}, "needs scale"),
        ({"method": "sdr", "scale": 1}, "sets the scale"),
        ({"method": "sdr", "fay": 0.5}, "only to 'brr'"),
        ({"method": "brr", "fay": 1}, "fay=1"),
        ({"method": "custom", "scale": [1, 2]}, "4 replicates"),
        ({"method": "custom", "scale": -1}, "scale=-1"),
        ({"method": "fay"}, "not known"),
    ],
)
def test_options_that_do_not_apply(options, message):
    with pytest.raises(sf.SurveyError, match=message):
        with_means([1, 2, 3, 6], **options)


def test_bad_replicate_columns():
    data = frame(w=[1, 1], rep1=[1, None], rep2=[1, 1])
    with pytest.raises(sf.SurveyError, match="'rep1'.*missing"):
        sf.ReplicateDesign(data, weights="w", replicates="rep", method="sdr")
    with pytest.raises(sf.SurveyError, match="Did you mean 'rep'"):
        sf.ReplicateDesign(data, weights="w", replicates="REP", method="sdr")


def test_brr_names_the_strata_without_two_psus():
    with pytest.raises(sf.SurveyError, match=r"\(stratum=2\), \(stratum=4\).*jackknife"):
        sf.Design(sample(), **CLUSTERED).to_replicates("brr")


def test_the_reference_level_has_main_weight():
    data = frame(
        w=[0, 1, 1, 1, 1],
        r1=[1, 2, 0, 1, 1],
        r2=[0, 0, 2, 1, 1],
        g=list("abbcc"),
        y=[9, 1, 2, 3, 5],
    )
    with pytest.warns(sf.SurveyWarning, match=r"Aliased terms: g\[a\]"):
        fit = sf.glm(sf.ReplicateDesign(data, weights="w", replicates="r", method="jk1"), "y ~ g")
    assert fit.coef[2] == pytest.approx(2.5)
