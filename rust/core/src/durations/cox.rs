//! Cox's weighted partial likelihood (Binder, 1992).

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use ndarray::{Array1, Array2, ArrayView2, Axis, aview1, s};

use super::RiskSets;
use super::baseline::Baseline;
use super::cox_lanes::InLanes;
use super::running::Running;
use super::timeline::{Change, Timeline};
use crate::Result;
use crate::data::{BLOCK, Column};
use crate::design::{Entries, Replicates, Weights};
use crate::linalg::Ldl;
use crate::outer_products::OuterProducts;
use crate::parallel::{Executor, SEGMENT};
use crate::simd::{Strip, exponentiate};
use crate::solve::{
    Evaluation, Fit, Information, Newton, Objective, ReplicateScores, Traits, condition_weighted,
    each_replicate_alone, refit,
};
use crate::terms::{Gram, LANES, Matrix, Terms};

/// A column with less of its sum of squares than this does not vary within any risk set.
const CONSTANT: f64 = 1e-10;

pub struct Cox {
    /// With a row for each change of the timeline.
    pub matrix: Matrix,
    /// The same with the data's own rows.
    pub(super) unarranged: Arc<Matrix>,
    /// The working columns that have a coefficient. The baseline absorbs the others.
    pub active: Vec<usize>,
    pub(super) sets: RiskSets,
    efron: bool,
    timeline: Timeline,
    main_weights: Vec<f64>,
}

/// The model at some coefficients, under some weights.
pub(super) struct Risks<'a> {
    pub effects: Vec<f64>,
    weights: Cow<'a, [f64]>,
    /// Each change's weight times its relative risk.
    weighted: Vec<f64>,
    pub baseline: Baseline,
}

impl Cox {
    /// The model is always evaluated with these main `weights`.
    pub fn new(
        matrix: &Matrix,
        active: Vec<usize>,
        sets: RiskSets,
        efron: bool,
        weights: &Column,
        executor: Executor,
    ) -> Result<Self> {
        let timeline = Timeline::new(&sets, executor)?;
        let main_weights = timeline.weights(Weights::Main(weights), executor)?;
        Ok(Self {
            matrix: timeline.arrange(matrix, executor)?,
            unarranged: Arc::new(Matrix::new(matrix.terms.clone(), matrix.basis.clone())),
            active,
            sets,
            efron,
            timeline,
            main_weights,
        })
    }

    pub fn fit(
        terms: &Terms,
        sets: RiskSets,
        efron: bool,
        weights: &Column,
        replicates: Option<&Replicates>,
        executor: Executor,
    ) -> Result<Fit<Cox>> {
        let conditioned = condition_weighted(terms, &sets.rows, weights, executor)?;
        let (matrix, rows) = (&conditioned.matrix, sets.rows.len());
        let (sizes, squares) =
            (conditioned.column_sizes(1.0), conditioned.gram.information(matrix));
        let mut model =
            Cox::new(matrix, (0..matrix.width()).collect(), sets, efron, weights, executor)?;
        let neutral = model.risks(&[], Weights::Main(weights), executor)?;
        let all = model.in_all_columns(&neutral, executor)?;
        let failed = neutral.baseline.ties.iter().map(|tied| tied.weight).sum::<f64>()
            / conditioned.gram.weight();
        drop(neutral);
        let varying = Ldl::new(all.information.view(), executor, |column, pivot| {
            pivot.abs() > CONSTANT * (failed * squares[[column, column]]).abs()
        })?;
        model.active.retain(|&column| varying.kept[column]);
        let sizes = model.active.iter().map(|&column| sizes[column]).collect();
        let (start, first) = (vec![0.0; model.active.len()], model.restricted(all));
        let newton = Newton::new(&model, &first, sizes, rows, executor)?;
        let solution = newton.solve(&model, Weights::Main(weights), start, first, executor)?;
        let refits =
            replicates.map(|all| refit(&model, &newton, &solution, all, executor)).transpose()?;
        let (aliases, scales) = (conditioned.aliases, conditioned.scales);
        Ok(Fit { bread: solution.factor.inverse(), model, solution, aliases, scales, refits })
    }

    fn restricted(&self, all: Evaluation) -> Evaluation {
        Evaluation {
            deviance: all.deviance,
            score: self.active.iter().map(|&column| all.score[column]).collect(),
            information: all
                .information
                .select(Axis(0), &self.active)
                .select(Axis(1), &self.active),
        }
    }

    fn effects(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut working = vec![0.0; self.matrix.width()];
        self.active.iter().zip(coefficients).for_each(|(&column, &value)| working[column] = value);
        self.matrix.effects(&working)
    }

    pub(super) fn risks(
        &self,
        coefficients: &[f64],
        weights: Weights,
        executor: Executor,
    ) -> Result<Risks<'_>> {
        let effects = self.effects(coefficients);
        let weights: Cow<[f64]> = match weights {
            Weights::Main(_) => (&self.main_weights).into(),
            replicate => self.timeline.weights(replicate, executor)?.into(),
        };
        let mut weighted = vec![0.0; weights.len()];
        executor.fill(&self.timeline.all(), &mut weighted, 1, |blocks| {
            let mut tile = self.matrix.tile();
            for (block, out) in blocks {
                self.matrix.load(block, &mut tile);
                self.matrix.predict(&tile, &effects, out);
                exponentiate(out);
                out.iter_mut()
                    .zip(&weights[block.row(0)..])
                    .for_each(|(risk, weight)| *risk *= weight);
            }
        })?;
        let baseline =
            Baseline::new(&self.sets, &self.timeline, self.efron, &weights, &weighted, executor)?;
        Ok(Risks { effects, weights, weighted, baseline })
    }

    fn in_all_columns(&self, risks: &Risks, executor: Executor) -> Result<Evaluation> {
        let mut found = self.uncentred(risks, executor)?;
        found.information -= &self.centring(risks, executor)?;
        Ok(found)
    }

    /// All but the part of the information that centres the columns within risk sets.
    fn uncentred(&self, risks: &Risks, executor: Executor) -> Result<Evaluation> {
        let (matrix, timeline) = (&self.matrix, &self.timeline);
        let (gram, predictors) = executor.summarise_costly(
            &timeline.all(),
            Gram::size(matrix),
            matrix.entries_per_row() / 2,
            |blocks| {
                let (mut gram, mut tile, mut sum) = (Gram::new(matrix), matrix.tile(), 0.0);
                for block in blocks {
                    let [mut predictors, mut expected, mut residuals] = [Strip::ZERO; 3];
                    matrix.load(block, &mut tile);
                    matrix.predict(&tile, &risks.effects, &mut predictors.0);
                    block.for_each(|k, change| {
                        let event = f64::from(timeline.changes[change] == Change::Event);
                        let (entry, exit) = (timeline.entries[change], timeline.slots[change]);
                        let exposure =
                            risks.baseline.exposure(entry as usize, exit as usize, event);
                        expected[k] = risks.weighted[change] * exposure;
                        residuals[k] = risks.weights[change] * event - expected[k];
                        sum += risks.weights[change] * event * predictors[k];
                    });
                    gram.add(matrix, &tile, &expected.0, &residuals.0);
                }
                (gram, sum)
            },
        )?;
        let deviance = 2.0 * (risks.baseline.log_risks - predictors);
        Ok(Evaluation {
            deviance,
            score: gram.score(matrix),
            information: gram.information(matrix),
        })
    }

    /// The sum over events of the outer product of their risk set's mean.
    ///
    /// Stretches of the timeline are summed side by side, each without what is already at risk
    /// when it begins. The last entry of its vectors says how much of that to add afterwards.
    fn centring(&self, risks: &Risks, executor: Executor) -> Result<Array2<f64>> {
        let width = self.matrix.width();
        let in_stretch = |stretch| {
            let mut products = OuterProducts::new(width + 1);
            let mut mixed = Array1::zeros(width + 1);
            let left = self.sweep(risks, stretch, |slot, at_risk, events| {
                let [whole, once, twice] = risks.baseline.ties[slot].squared;
                if once != 0.0 {
                    // Completing the square leaves two outer products.
                    mixed.assign(&aview1(at_risk));
                    mixed.scaled_add(-once / whole, &aview1(events));
                    products.add(whole, mixed.as_slice().expect("standard layout"));
                    products.add(twice - once * (once / whole), events);
                } else if whole != 0.0 {
                    products.add(whole, at_risk);
                }
            });
            (products.finish(), Array1::from(left))
        };
        let (mut total, mut carried) = (Array2::zeros((width, width)), Array1::<f64>::zeros(width));
        let stretches = self.timeline.stretches(SEGMENT.max(width * width));
        executor.for_each_in_order(stretches.into_iter(), in_stretch, |(products, left)| {
            let half =
                &carried * (0.5 * products[[width, width]]) + products.slice(s![width, ..width]);
            let cross = half.insert_axis(Axis(1)).dot(&carried.view().insert_axis(Axis(0)));
            total += &(&products.slice(s![..width, ..width]) + &cross + cross.t());
            carried = &carried * left[width] + left.slice(s![..width]);
        })?;
        Ok(total)
    }

    /// Visits each slot of a stretch, with the sums of the columns times risk over its risk set
    /// and, if they are tied, over its events. Returns the first sums as they end.
    ///
    /// Those have a further entry, which is one until the stretch's first stratum ends.
    pub(super) fn sweep(
        &self,
        risks: &Risks,
        stretch: Range<usize>,
        mut visit: impl FnMut(usize, &[f64], &[f64]),
    ) -> Vec<f64> {
        let (matrix, timeline, counts) = (&self.matrix, &self.timeline, &self.sets.counts[..]);
        let (mut tile, mut entries) =
            (matrix.tile(), vec![Entries::EMPTY; matrix.entries_per_row()]);
        let mut at_risk = Running::new(&self.sets, matrix.width() + 1);
        let mut events = vec![0.0; matrix.width() + 1];
        at_risk.add(matrix.width(), 1.0);
        for block in timeline.all().blocks(stretch) {
            matrix.load(block, &mut tile);
            matrix.write_entries(&tile, &risks.weighted[block.row(0)..], 0, &mut entries);
            for (k, change) in (block.row(0)..).take(block.len().min(BLOCK)).enumerate() {
                let own = entries.iter().map(|e| (e.columns[k] as usize, e.values[k]));
                let slot = timeline.slots[change] as usize;
                let is_tied = self.efron && counts[slot] > 1;
                own.clone().for_each(|(column, value)| at_risk.add(column, value));
                if is_tied && timeline.changes[change] == Change::Event {
                    own.for_each(|(column, value)| events[column] += value);
                }
                if timeline.ends_slot(change) {
                    visit(slot, &at_risk.sums, &events);
                    if is_tied {
                        events.fill(0.0);
                    }
                    if counts[slot - 1] == 0 {
                        at_risk.clear();
                    }
                }
            }
        }
        at_risk.sums
    }

    pub(super) fn whole_timeline(&self) -> Range<usize> {
        0..self.timeline.all().len()
    }
}

impl Objective for Cox {
    fn traits(&self) -> Traits {
        Traits { canonical: true, can_diverge: true, ..Traits::default() }
    }

    fn evaluate(
        &self,
        coefficients: &[f64],
        weights: Weights,
        _: Information,
        executor: Executor,
    ) -> Result<Evaluation> {
        let risks = self.risks(coefficients, weights, executor)?;
        Ok(self.restricted(self.in_all_columns(&risks, executor)?))
    }

    fn replicate_scores(
        &self,
        coefficients: ArrayView2<f64>,
        replicates: &Replicates,
        chosen: &[usize],
        executor: Executor,
    ) -> Result<ReplicateScores> {
        let lanes = InLanes::new(&self.unarranged, &self.sets, self.efron);
        if !self.sets.delayed && lanes.is_small() {
            let effects =
                Vec::from_iter(coefficients.outer_iter().map(|row| self.effects(&row.to_vec())));
            let sets = effects.chunks(LANES).zip(chosen.chunks(LANES));
            let mut all = ReplicateScores {
                scores: Array2::zeros((0, self.active.len())),
                loses_rows: Vec::new(),
            };
            for found in executor.map(sets, |(effects, chosen)| {
                lanes.scores(effects, replicates, chosen, executor)
            })? {
                let (scores, loses_rows) = found?;
                all.scores
                    .append(Axis(0), scores.select(Axis(1), &self.active).view())
                    .expect("equal widths");
                all.loses_rows.extend(loses_rows);
            }
            return Ok(all);
        }
        let score = |at: &[f64], weights: Weights| {
            let risks = self.risks(at, weights, executor.serial())?;
            Ok(self.restricted(self.uncentred(&risks, executor.serial())?).score)
        };
        each_replicate_alone(&self.sets.rows, coefficients, replicates, chosen, executor, score)
    }
}
