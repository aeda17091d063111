//! The Kaplan-Meier curve, and its linearised variance at every event time in one sweep.

use super::RiskSets;
use super::timeline::{self, Timeline};
use crate::Result;
use crate::data::Column;
use crate::design::{Change, Line, Stage, Weights};
use crate::parallel::Executor;
use crate::simd::Strip;

/// Delayed entry leaves rounding error in the weight at risk.
const ALL_FAIL: f64 = 1.0 - 1e-9;

/// The share that outlasts each event time, from its [`RiskSets::totals`].
pub fn survival(at_risk: &[f64], events: &[f64]) -> Vec<f64> {
    let step = |share: &mut f64, (&at_risk, &events): (&f64, &f64)| {
        let hazard = if events == 0.0 { 0.0 } else { events / at_risk };
        *share *= if (ALL_FAIL..2.0 - ALL_FAIL).contains(&hazard) { 0.0 } else { 1.0 - hazard };
        Some(*share)
    };
    at_risk.iter().zip(events).scan(1.0, step).collect()
}

impl RiskSets {
    /// One stage's share of the variance of the log survival at each event time. A row's
    /// influence is its event's jump, less the drift while it is at risk. There must be one stratum.
    pub fn log_variances(
        &self,
        stage: &Stage,
        weights: &Column,
        jumps: &[f64],
        drifts: &[f64],
        executor: Executor,
    ) -> Result<Vec<f64>> {
        let timeline = Timeline::new(self, executor)?;
        let units = timeline.codes(&stage.units, executor)?;
        let signed = timeline.weights(Weights::Main(weights), executor)?;
        // A row's total is -weight * (drift - the drift at its entry) until it leaves.
        let line =
            |time: usize, jump: f64, slope: f64| Line { level: jump + slope * drifts[time], slope };
        let mut at_start = vec![0.0; stage.units.count];
        let mut own = Strip::ZERO;
        for block in self.rows.all_blocks() {
            weights.read(block, &mut own.0);
            block.for_each(|k, row| {
                if self.entries[row] == 0 && self.exits[row] > 0 {
                    at_start[stage.units.values[row] as usize] += own[k];
                }
            });
        }
        let first = (0..).zip(at_start).map(|(unit, weight)| Change {
            time: 0,
            unit,
            line: line(0, 0.0, weight),
        });
        let later = (0..signed.len()).rev().map(|k| {
            let (time, is_event) =
                (timeline.slots[k], timeline.changes[k] == timeline::Change::Event);
            let jump = if is_event { signed[k] * jumps[time as usize] } else { 0.0 };
            Change { time, unit: units[k], line: line(time as usize, jump, -signed[k]) }
        });
        Ok(stage.running_variances(first.chain(later), drifts))
    }
}
