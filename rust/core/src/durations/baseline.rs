//! The baseline hazard that relative risks imply, with Breslow's or Efron's ties.

use std::ops::Range;

use super::RiskSets;
use super::running::{Cumulative, Running};
use super::timeline::{Change, Timeline};
use crate::Result;
use crate::parallel::{Executor, SEGMENT};

/// With f the share of a slot's tied events that have left its risk set, sums over those events
/// of their mean weight times fᵏ, over the risk and over its square.
#[derive(Clone, Copy, Default)]
pub(super) struct Tied {
    pub weight: f64,
    pub linear: [f64; 2],
    pub squared: [f64; 3],
}

pub(super) struct Baseline {
    pub ties: Vec<Tied>,
    pub hazards: Cumulative,
    /// The weighted sum over events of the log of their risk set's total.
    pub log_risks: f64,
}

impl Baseline {
    /// `weights` and `risks`, which include them, have one for each change.
    pub fn new(
        sets: &RiskSets,
        timeline: &Timeline,
        efron: bool,
        weights: &[f64],
        risks: &[f64],
        executor: Executor,
    ) -> Result<Self> {
        let sweep = Sweep { sets, timeline, efron, weights, risks };
        let stretches = timeline.stretches(SEGMENT);
        let additions = executor.map(stretches.iter(), |stretch| sweep.addition(stretch))?;
        let (mut ties, mut hazards) =
            (vec![Tied::default(); sets.slots()], vec![0.0; sets.slots()]);
        let (mut earlier_ties, mut earlier_hazards) = (&mut ties[..], &mut hazards[..]);
        let (mut tasks, mut at_risk) = (Vec::new(), 0.0);
        for (stretch, (added, clears)) in stretches.into_iter().zip(additions) {
            let first_slot = timeline.slots[stretch.end - 1] as usize;
            let own_ties = earlier_ties.split_off_mut(first_slot..).expect("slots descend");
            let own_hazards = earlier_hazards.split_off_mut(first_slot..).expect("slots descend");
            tasks.push((stretch, at_risk, own_ties, own_hazards));
            at_risk = if clears { added } else { at_risk + added };
        }
        let logs = executor.map(tasks.into_iter(), |(stretch, at_risk, ties, hazards)| {
            let log_risks = sweep.fill(stretch, at_risk, ties);
            hazards.iter_mut().zip(ties).for_each(|(hazard, tied)| *hazard = tied.linear[0]);
            log_risks
        })?;
        Ok(Self { ties, hazards: Cumulative::new(sets, hazards, 1), log_risks: logs.iter().sum() })
    }

    /// The hazard during a spell, less what its event spares it under Efron's method.
    #[inline(always)]
    pub fn exposure(&self, entry: usize, exit: usize, event: f64) -> f64 {
        let mut hazard = [0.0];
        self.hazards.add_between(entry, exit, 1.0, &mut hazard);
        hazard[0] - event * self.ties[exit].linear[1]
    }
}

struct Sweep<'a> {
    sets: &'a RiskSets,
    timeline: &'a Timeline,
    efron: bool,
    weights: &'a [f64],
    risks: &'a [f64],
}

impl Sweep<'_> {
    fn ends_stratum(&self, change: usize) -> bool {
        let slot = self.timeline.slots[change] as usize;
        self.sets.counts[slot - 1] == 0 && self.timeline.ends_slot(change)
    }

    /// The risk that a stretch leaves in the risk set, and whether it first empties that.
    fn addition(&self, stretch: &Range<usize>) -> (f64, bool) {
        let emptied = stretch.clone().rfind(|&change| self.ends_stratum(change));
        let start = emptied.map_or(stretch.start, |change| change + 1);
        (self.risks[start..stretch.end].iter().sum(), emptied.is_some())
    }

    /// Fills the `ties` of a stretch's slots, and returns its part of the log risks.
    fn fill(&self, stretch: Range<usize>, already_at_risk: f64, ties: &mut [Tied]) -> f64 {
        let timeline = self.timeline;
        let first_slot = timeline.slots[stretch.end - 1] as usize;
        let mut at_risk = Running::new(self.sets, 1);
        at_risk.add(0, already_at_risk);
        let (mut failing_weight, mut failing_risk, mut log_risks) = (0.0, 0.0, 0.0);
        for change in stretch {
            let event = f64::from(timeline.changes[change] == Change::Event);
            at_risk.add(0, self.risks[change]);
            failing_weight += event * self.weights[change];
            failing_risk += event * self.risks[change];
            if !timeline.ends_slot(change) {
                continue;
            }
            let slot = timeline.slots[change] as usize;
            if failing_weight != 0.0 {
                let count = if self.efron { self.sets.counts[slot] } else { 1 };
                let tied = &mut ties[slot - first_slot];
                tied.weight = failing_weight;
                log_risks += tied.add_events(count, at_risk.sums[0], failing_risk);
            }
            (failing_weight, failing_risk) = (0.0, 0.0);
            if self.ends_stratum(change) {
                at_risk.clear();
            }
        }
        log_risks
    }
}

impl Tied {
    /// Returns the events' weighted sum of log risks.
    #[inline]
    fn add_events(&mut self, count: u32, at_risk: f64, failing: f64) -> f64 {
        let share = if count == 1 { 1.0 } else { f64::from(count).recip() };
        let (mean, mut logs) = (self.weight * share, 0.0);
        for gone in (0..count).map(|l| f64::from(l) * share) {
            let risk = at_risk - gone * failing;
            let (once, twice) = (mean / risk, mean / risk / risk);
            logs += risk.abs().ln();
            self.linear = [self.linear[0] + once, self.linear[1] + gone * once];
            self.squared =
                std::array::from_fn(|k| self.squared[k] + twice * [1.0, gone, gone * gone][k]);
        }
        mean * logs
    }
}
