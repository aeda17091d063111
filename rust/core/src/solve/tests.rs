//! The solver and the refits, on problems whose answers are known.

use ndarray::{Array1, Axis, aview1};

use super::*;
use crate::Error;
use crate::data::{Column, Rows};
use crate::model::{Family, Link, Model, Outcome, Response};
use crate::terms::Terms;
use crate::test_data::{assert_close, column, noise, supplied, terms_and_matrix};

const ROWS: usize = 2_400;

fn each_row(value: impl Fn(usize) -> f64) -> Column {
    column((0..ROWS).map(value).collect())
}

fn fit(
    terms: &Terms,
    response: Response,
    y: Column,
    replicates: Vec<Column>,
) -> Result<Fit<Model>> {
    let (likelihood, rows, ones) = (response.compiled(), Rows::All(ROWS), each_row(|_| 1.0));
    let outcome = Outcome { likelihood, columns: vec![y], offsets: vec![], rows, batches: None };
    let replicates = supplied(&ones, replicates);
    Model::fit(terms, outcome, &[], &ones, Some(&replicates), Executor::uninterruptible(2))
}

fn coin_flips() -> Vec<f64> {
    noise(ROWS, 5).iter().map(|&u| f64::from(u > 0.0)).collect()
}

#[test]
fn exact_means_give_back_their_coefficients() {
    let (terms, x) = terms_and_matrix(ROWS, 2);
    let truth = Array1::from(noise(x.ncols(), 9));
    let inverse_gaussian = Response { family: Family::InverseGaussian, link: Link::Log };
    for response in [Response::LINEAR, Response::LOGISTIC, Response::LOG_LINEAR, inverse_gaussian] {
        let y = x.dot(&truth).mapv(|eta| response.link.mean(eta).value);
        let Fit { model, solution, .. } =
            fit(&terms, response, column(y.to_vec()), vec![]).unwrap();
        assert_close(
            model.matrix.basis.to_model(&terms, &solution.coefficients),
            truth.clone(),
            1e-9,
        );
        assert_close([solution.deviance], [0.0], 1e-9);
        assert_eq!(solution.iterations == 1, response == Response::LINEAR);
    }
}

#[test]
fn a_separated_level_diverges_alone() {
    let ((terms, x), flips) = (terms_and_matrix(ROWS, 1), coin_flips());
    let y = each_row(|row| if row % 40 == 7 { 1.0 } else { flips[row] });
    let Fit { model, solution, .. } = fit(&terms, Response::LOGISTIC, y, vec![]).unwrap();
    let [direction] = &solution.flat_directions()[..] else { panic!("one flat direction") };
    let moves = x.dot(&aview1(&model.matrix.basis.to_model(&terms, direction)));
    assert_close(moves, (0..ROWS).map(|row| f64::from(row % 40 == 7)), 1e-6);
}

#[test]
fn an_impossible_start_is_an_error() {
    let y = each_row(|_| 2.0);
    let found = fit(
        &terms_and_matrix(ROWS, 1).0,
        Response { family: Family::Binomial, link: Link::Identity },
        y,
        vec![],
    );
    assert!(matches!(found, Err(Error::NoValidStart | Error::NoConvergence { .. })));
}

#[test]
fn replicates_solve_their_own_equations_however_far_they_are() {
    let ((terms, x), y) = (terms_and_matrix(ROWS, 1), Array1::from(coin_flips()));
    // The first steps with the others, and the second is too slow for that.
    let weights =
        [0.1, 3.0].map(|spread| Array1::from(noise(ROWS, 3)).mapv(|u| (spread * u).exp()));
    let columns = weights.iter().map(|own| column(own.to_vec())).collect();
    let found = fit(&terms, Response::LOGISTIC, column(y.to_vec()), columns).unwrap();
    let x = x.dot(&found.model.matrix.basis.transform(&terms));
    for (w, own) in weights.iter().zip(found.refits.unwrap().coefficients.axis_iter(Axis(0))) {
        let means = x.dot(&own).mapv(|eta| 1.0 / (1.0 + (-eta).exp()));
        assert_close(x.t().dot(&(w * (&y - means))) / w.sum(), vec![0.0; x.ncols()], 1e-8);
    }
}

#[test]
fn a_replicate_without_some_level_says_so() {
    let without_level = each_row(|row| f64::from(row % 40 != 7));
    let without_some_rows = each_row(|row| f64::from(row % 41 != 7));
    for response in [Response::LINEAR, Response::LOGISTIC] {
        let replicates = vec![without_some_rows.clone(), without_level.clone()];
        let found = fit(&terms_and_matrix(ROWS, 1).0, response, column(coin_flips()), replicates);
        let flat = found.unwrap().refits.unwrap().flat_directions;
        assert_eq!(Vec::from_iter(flat.iter().map(|(replicate, _)| *replicate)), [1]);
    }
}
