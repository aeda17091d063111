//! The Kaplan-Meier curve, and its linearised variance at every event time in one sweep.

use super::RiskSets;
use crate::Result;
use crate::data::Column;
use crate::design::{Change, Line, Stage};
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
    /// influence is its event's jump, less the drift while it is at risk.
    pub fn log_variances(
        &self,
        stage: &Stage,
        weights: &Column,
        jumps: &[f64],
        drifts: &[f64],
        executor: Executor,
    ) -> Result<Vec<f64>> {
        let mut changes = Vec::with_capacity(2 * self.rows.len());
        let mut own = Strip::ZERO;
        for block in self.rows.all_blocks() {
            executor.check()?;
            weights.read(block, &mut own.0);
            self.for_each(block, |k, spell| {
                let (unit, weight) = (stage.units.values[block.row(k)], own[k]);
                let jump = weight * spell.event * jumps[spell.exit];
                // The row's total is -weight * (drift - the drift at its entry) until it leaves.
                for (time, jump, slope) in [(spell.entry, 0.0, weight), (spell.exit, jump, -weight)]
                {
                    let line = Line { level: jump + slope * drifts[time], slope };
                    changes.push(Change { time: time as u32, unit, line });
                }
            });
        }
        Ok(stage.running_variances(changes, drifts))
    }
}
