//! Jackknife replicates from sums by unit, with no pass of their own.
//!
//! A replicate changes one stratum's weights, so its score S and information H at the full-sample
//! fit follow from its units'. With T the derivative of the whole information, its score at a
//! small distance δ is S − Hδ − ½T[δ]δ, up to terms in δ³.

use ndarray::{Array1, Array2, aview1};

use super::refit::{PER_PASS, Refitter};
use super::secant::Iterate;
use super::{Information, Newton};
use crate::Result;
use crate::design::{Base, Replicates, Weights};

/// Each coefficient costs T a pass, which is about what one replicate costs without it.
const REPLICATES_PER_COEFFICIENT: usize = 2;
/// The units' sums, and T, take up to 256 MB.
const MOST_NUMBERS: usize = 1 << 25;
/// In the linear predictor. The difference quotient errs by about as much, of a small correction.
const PROBE: f64 = 1e-5;
/// The correction is itself small, so substitution settles at once.
const SUBSTITUTIONS: usize = 2;
/// In the linear predictor. A replicate that moves further may be diverging, so it takes real steps.
const FURTHEST: f64 = 0.1;

/// Whether these are a plain jackknife with more replicates than one pass takes.
pub fn are_expanded(replicates: &Replicates, width: usize) -> bool {
    let Base::Jackknife { units, deleted, .. } = &replicates.base else { return false };
    replicates.adjustments.is_empty()
        && replicates.count() == deleted.len()
        && deleted.len() > PER_PASS.max(REPLICATES_PER_COEFFICIENT * width)
        && (2 * units.count + width) * width * (width + 1) <= MOST_NUMBERS
}

/// Nearly solved replicates that have kept their rank, the furthest first. There are none unless
/// they `are_expanded`, and the objective is a sum over rows.
pub(super) fn expand(refitter: &Refitter, newton: &Newton) -> Result<Vec<Iterate>> {
    let &Refitter { objective, solution, replicates, executor } = refitter;
    let (start, main) = (&solution.coefficients, Weights::Main(&replicates.weights));
    let (Base::Jackknife { units, deleted, first, end }, Some(sum)) =
        (&replicates.base, objective.as_sum())
    else {
        return Ok(Vec::new());
    };
    let width = start.len();
    if !are_expanded(replicates, width) {
        return Ok(Vec::new());
    }

    // Each is an information matrix with its score as a further row.
    let by_unit = sum.rows().bucketed(units.count, |row| units.values[row] as usize);
    let of_unit = |unit| -> Result<Array2<f64>> {
        let mut found = sum.evaluate_on(by_unit.get(unit), start, main, executor)?;
        found.information.push_row(aview1(&found.score)).expect("a score for each column");
        Ok(found.information)
    };
    let by_unit = executor.map(0..units.count, of_unit)?.into_iter().collect::<Result<Vec<_>>>()?;
    let total = |own: &[Array2<f64>]| own[1..].iter().fold(own[0].clone(), |sum, each| sum + each);
    let whole = total(&by_unit);
    let split = |sums: &Array2<f64>| {
        (sums.slice(ndarray::s![..width, ..]).to_owned(), sums.row(width).to_owned())
    };

    let derivative = |k: usize| -> Result<Array2<f64>> {
        let (mut moved, step) = (start.clone(), PROBE / newton.sizes[k]);
        moved[k] += step;
        let there = objective.evaluate(&moved, main, Information::Observed, executor)?;
        Ok((there.information - split(&whole).0) / step)
    };
    let curved = if objective.traits().quadratic { 0 } else { width };
    let derivatives = (0..curved).map(derivative).collect::<Result<Vec<_>>>()?;

    let solve = |replicate: usize, stratum: &Array2<f64>| -> Result<Option<(f64, Iterate)>> {
        let size = f64::from(end[replicate] - first[replicate]);
        let others = stratum - &by_unit[deleted[replicate] as usize];
        let (information, score) = split(&(&whole - stratum + others * (size / (size - 1.0))));
        let Some(factor) = refitter.if_of_full_rank(&information)? else { return Ok(None) };
        let mut step = Array1::from(factor.solve(&score.to_vec()));
        for _ in 0..SUBSTITUTIONS {
            let mut corrected = score.clone();
            for (derivative, along) in derivatives.iter().zip(&step) {
                corrected.scaled_add(-0.5 * along, &derivative.dot(&step));
            }
            step = factor.solve(&corrected.to_vec()).into();
        }
        let moves = step.iter().zip(&newton.sizes).map(|(step, size)| step * size);
        // A small, light group hardly moves the typical predictor, but its pivot shows the change.
        let pivots = factor.pivots.iter().zip(&solution.factor.pivots).zip(&factor.kept);
        let changes = pivots.filter(|(_, kept)| **kept).map(|((own, full), _)| own / full - 1.0);
        let distance = moves.chain(changes).map(f64::abs).fold(0.0, f64::max);
        let mut iterate = Iterate::new(replicate, (&step + &aview1(start)).to_vec());
        iterate.length = step.dot(&score).abs().sqrt();
        Ok((iterate.length.is_finite() && (distance < FURTHEST || curved == 0))
            .then_some((distance, iterate)))
    };
    let all = Vec::from_iter(0..deleted.len());
    let strata = Vec::from_iter(all.chunk_by(|&a, &b| (first[a], end[a]) == (first[b], end[b])));
    let mut found = Vec::new();
    let in_stratum = |own: &[usize]| {
        let stratum = total(&by_unit[first[own[0]] as usize..end[own[0]] as usize]);
        executor.map(own.iter(), |&replicate| solve(replicate, &stratum))
    };
    for own in executor.map(strata.into_iter(), in_stratum)? {
        found.extend(own?.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten());
    }
    found.sort_by(|a, b| b.0.total_cmp(&a.0));
    Ok(found.into_iter().map(|(_, iterate)| iterate).collect())
}
