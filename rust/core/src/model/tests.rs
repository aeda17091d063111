//! Every likelihood, through the passes that they share.

use std::sync::Arc;

use ndarray::{Array2, Axis, aview1};

use super::*;
use crate::Result;
use crate::data::{Codes, Column, Rows};
use crate::design::{Base, Replicates, ScoreBlock, Weights, cell_totals};
use crate::parallel::{Executor, Merge, SEGMENT};
use crate::solve::{Fit, Information, Objective};
use crate::terms::{Matrix, Terms};
use crate::test_data::{assert_close, column, noise, supplied, terms_and_matrix};

const ROWS: usize = 3_001;

fn outcomes(rows: usize) -> Vec<Outcome> {
    let u = noise(rows, 50);
    let each = |function: &dyn Fn(f64) -> f64| column(u.iter().map(|&u| function(u)).collect());
    let classes = || vec![each(&|u| (2.0 * u + 2.0).floor())];
    let (counts, times) = (|| each(&|u| (3.0 * u).exp().floor()), || each(&|u| (2.0 * u).exp()));
    let flags = |seed| column(noise(rows, seed).iter().map(|&u| f64::from(u > -0.3)).collect());
    let entries = || each(&|u| if (9.0 * u).sin() > 0.0 { 0.1 * (2.0 * u).exp() } else { 0.0 });
    let spells = || vec![times(), flags(51), entries()];
    let lower = each(&|u| if u < -0.7 { f64::NEG_INFINITY } else { u.min(0.7) });
    let upper =
        each(&|u| if u > 0.7 { f64::INFINITY } else { (u + 0.2 * f64::from(u > 0.0)).max(-0.7) });
    let (glm, shares) = (|family, link| Response { family, link }.compiled(), || vec![0.25; 4]);
    let cases: Vec<(Arc<dyn Likelihood>, Vec<Column>)> = vec![
        (Response::LINEAR.compiled(), vec![times()]),
        (Response::LOGISTIC.compiled(), vec![flags(52)]),
        (Response::LOGISTIC.compiled(), vec![each(&|u| u * u)]),
        (Response::LOG_LINEAR.compiled(), vec![counts()]),
        (glm(Family::Binomial, Link::Cloglog), vec![flags(52)]),
        (glm(Family::Gamma, Link::Log), vec![times()]),
        (glm(Family::NegativeBinomial { theta: 2.0 }, Link::Log), vec![counts()]),
        (Ordinal { link: Link::Logit, shares: shares() }.compiled(), classes()),
        (Ordinal { link: Link::Probit, shares: shares() }.compiled(), classes()),
        (Arc::new(Multinomial { shares: shares() }), classes()),
        (Exponential.compiled(), spells()),
        (Accelerated(Extreme).compiled(), spells()),
        (Accelerated(Normal).compiled(), spells()),
        (Accelerated(Logistic).compiled(), spells()),
        (Interval { origin: 0.0 }.compiled(), vec![lower, upper]),
        (NegativeBinomial { first_theta: 0.3 }.compiled(), vec![counts()]),
    ];
    let outcome = |(likelihood, columns)| Outcome {
        likelihood,
        columns,
        offsets: vec![],
        rows: Rows::All(rows),
        batches: None,
    };
    cases.into_iter().map(outcome).collect()
}

fn weights(rows: usize, seed: u64) -> Column {
    column(noise(rows, seed).iter().map(|u| 1.0 + 0.3 * u).collect())
}

fn fit(
    terms: &Terms,
    outcome: &Outcome,
    weights: &Column,
    replicates: Option<&Replicates>,
) -> Fit<Model> {
    Model::fit(terms, outcome.clone(), &[], weights, replicates, Executor::uninterruptible(2))
        .unwrap()
}

#[test]
fn scores_and_information_are_the_derivatives_of_the_deviance() {
    // Central differences with this step are good to about its square.
    const STEP: f64 = 1e-4;
    let (terms, weights, executor) =
        (terms_and_matrix(ROWS, 1).0, weights(ROWS, 7), Executor::uninterruptible(1));
    for outcome in outcomes(ROWS) {
        let Fit { model, solution, .. } = fit(&terms, &outcome, &weights, None);
        let direction = aview1(&noise(solution.coefficients.len(), 8)).mapv(|u| 0.1 * u);
        let at = |distance: f64| {
            let point = (&direction * distance + aview1(&solution.coefficients)).to_vec();
            (
                model
                    .evaluate(&point, Weights::Main(&weights), Information::Observed, executor)
                    .unwrap(),
                point,
            )
        };
        // Some likelihoods' information is exact only at the solution.
        let slopes = (&aview1(&at(-STEP).0.score) - &aview1(&at(STEP).0.score)) / (2.0 * STEP);
        assert_close(slopes, at(0.0).0.information.dot(&direction), 1e-6);
        let slope = (at(1.0 - STEP).0.deviance - at(1.0 + STEP).0.deviance) / (4.0 * STEP);
        let (away, parameters) = at(1.0);
        assert_close([slope], [aview1(&away.score).dot(&direction)], 1e-6);

        let scores = Arc::new(ModelScores { model: Arc::new(model), parameters });
        let block =
            ScoreBlock { scores, rows: outcome.rows, weights: Some(weights.clone()), offset: 0 };
        assert_close(cell_totals(&[block], 1, |_| 0, executor).unwrap(), away.score, 1e-10);
    }
}

#[test]
fn replicates_in_lanes_are_separate_fits() {
    let (terms, main) = (terms_and_matrix(ROWS, 1).0, column(vec![1.0; ROWS]));
    let columns: Vec<_> = (0..18).map(|seed| weights(ROWS, 100 + seed)).collect();
    let replicates = supplied(&main, columns.clone());
    for outcome in outcomes(ROWS) {
        let refits = fit(&terms, &outcome, &main, Some(&replicates)).refits.unwrap();
        for replicate in [0, 17] {
            let alone = fit(&terms, &outcome, &columns[replicate], None).solution.coefficients;
            assert_close(refits.coefficients.row(replicate).to_owned(), alone, 1e-7);
        }
    }
}

struct Halves(Outcome, Column, Replicates);

impl Batches for Halves {
    fn sum(&self, matrix: &Matrix, pass: Pass) -> Result<Vec<f64>> {
        let [mut first, second] = [0..1_000, 1_000..ROWS as u32].map(|rows| {
            let outcome = Outcome { rows: Rows::Picked(rows.collect()), ..self.0.clone() };
            let model =
                Model { matrix: Matrix::new(matrix.terms.clone(), matrix.basis.clone()), outcome };
            model.answer(&pass, &self.1, Some(&self.2), Executor::uninterruptible(1)).unwrap()
        });
        first.merge(second);
        Ok(first)
    }
}

#[test]
fn batches_give_the_fit_of_all_their_rows() {
    let (terms, main) = (terms_and_matrix(ROWS, 1).0, weights(ROWS, 7));
    let replicates = || supplied(&main, vec![weights(ROWS, 1), weights(ROWS, 2)]);
    for outcome in outcomes(ROWS) {
        let batches = Arc::new(Halves(outcome.clone(), main.clone(), replicates()));
        let elsewhere = Outcome { rows: Rows::All(0), batches: Some(batches), ..outcome.clone() };
        let [whole, split] =
            [outcome, elsewhere].map(|each| fit(&terms, &each, &main, Some(&replicates())));
        assert_close([split.solution.deviance], [whole.solution.deviance], 1e-10);
        // The intercepts differ with the columns' centres, and the second parameter is a slope.
        let slopes = |refits: Array2<f64>| refits.column(1).to_owned();
        assert_close(
            slopes(split.refits.unwrap().coefficients),
            slopes(whole.refits.unwrap().coefficients),
            1e-7,
        );
    }
}

#[test]
fn threads_change_no_bit_over_many_segments() {
    let rows = 8 * SEGMENT + 5;
    let (terms, main) = (terms_and_matrix(rows, 1).0, weights(rows, 7));
    let (outcome, replicates) =
        (outcomes(rows).swap_remove(1), supplied(&main, vec![weights(rows, 1)]));
    let [one, many] = [1, 5].map(|threads| {
        let executor = Executor::uninterruptible(threads);
        let fit =
            Model::fit(&terms, outcome.clone(), &[], &main, Some(&replicates), executor).unwrap();
        (fit.solution.coefficients, fit.bread, fit.refits.unwrap().coefficients)
    });
    assert_eq!(one, many);
}

#[test]
fn cells_give_the_fit_of_their_rows() {
    let rows = 20_000;
    let rounded = |column: &Column| {
        let values = column.at(&Rows::All(rows)).into_iter();
        Column::from(Vec::from_iter(
            values.map(|x| if x.abs() < 1.0 { (2.0 * x).ceil() / 2.0 } else { x.ceil() }),
        ))
    };
    let (mut terms, main) = (terms_and_matrix(rows, 1).0, weights(rows, 7));
    terms.numbers[0] = rounded(&terms.numbers[0]);
    let (replicates, executor) =
        (supplied(&main, vec![weights(rows, 1), weights(rows, 2)]), Executor::uninterruptible(2));
    for mut outcome in outcomes(rows).into_iter().filter(|each| each.columns.len() == 1) {
        outcome.columns[0] = rounded(&outcome.columns[0]);
        outcome.rows = Rows::Picked((0..rows as u32).filter(|row| row % 11 != 0).collect());
        assert!(
            Cells::find(&terms, &outcome, &main, Some(&replicates), executor).unwrap().is_some()
        );
        let by_row =
            Model::fit_rows(&terms, outcome.clone(), &[], &main, Some(&replicates), None, executor);
        let [by_row, by_cell] = [by_row.unwrap(), fit(&terms, &outcome, &main, Some(&replicates))]
            // The intercepts differ with the columns' centres, and the second parameter is a slope.
            .map(|fit| {
                [
                    fit.solution.deviance,
                    fit.solution.coefficients[1],
                    fit.bread[[1, 1]],
                    fit.refits.unwrap().coefficients[[1, 1]],
                ]
            });
        assert_close(by_cell, by_row, 1e-8);
    }
}

#[test]
fn jackknife_replicates_are_separate_fits() {
    let (rows, count) = (12_000, 600);
    let (mut terms, main) = (terms_and_matrix(rows, 1).0, weights(rows, 7));
    terms.terms.truncate(3);
    let units = Codes { values: (0..rows as u32).map(|row| row / 20).collect(), count };
    let each = |unit: fn(u32) -> u32| (0..count as u32).map(unit).collect();
    let base = Base::Jackknife {
        units,
        deleted: each(|u| u),
        first: each(|u| u / 3 * 3),
        end: each(|u| u / 3 * 3 + 3),
    };
    let replicates = Replicates { weights: main.clone(), base, count, adjustments: Vec::new() };
    for outcome in outcomes(rows) {
        let Fit { solution, refits, .. } = fit(&terms, &outcome, &main, Some(&replicates));
        let refits = refits.unwrap().coefficients;
        let spread = (&refits - &aview1(&solution.coefficients))
            .mapv(|gap| gap * gap)
            .mean_axis(Axis(0))
            .unwrap()
            .sqrt();
        for replicate in (0..count).step_by(97) {
            let own = Weights::Replicate(&replicates, replicate)
                .in_rows(&outcome.rows, Executor::uninterruptible(1));
            let alone = fit(&terms, &outcome, &own.unwrap().into(), None).solution.coefficients;
            let errors = (&refits.row(replicate) - &aview1(&alone)) / &spread;
            assert_close(errors, vec![0.0; alone.len()], 1e-6);
        }
    }
}
