//! Totals by group, and the influence values of their ratios.

use arrow_buffer::ScalarBuffer;

use crate::data::{BLOCK, Block, Codes, Column};
use crate::design::{Entries, Filler, Scores};
use crate::simd::Strip;

/// What is summed. Parameters have an entry for each group.
pub enum Measure {
    One,
    Value(Column),
    Deviation(Column, ScalarBuffer<f64>),
    SquaredDeviation(Column, ScalarBuffer<f64>),
    AtMost(Column, ScalarBuffer<f64>),
    /// An indicator for each level.
    Levels(Codes),
}

/// Turns each measure y into `scale * (y - ratio * denominator)`.
pub struct Centring {
    pub denominator: Measure,
    /// For each column of the scores.
    pub ratios: ScalarBuffer<f64>,
    /// For each group.
    pub scales: ScalarBuffer<f64>,
    /// So many groups in a row then share their columns, as the strata of a standardised mean do.
    pub merged: usize,
}

/// The measures side by side, for each group in turn.
pub struct GroupScores {
    pub groups: Option<Codes>,
    pub measures: Vec<Measure>,
    pub centring: Option<Centring>,
}

impl Measure {
    fn width(&self) -> usize {
        if let Measure::Levels(levels) = self { levels.count } else { 1 }
    }

    /// Writes the measure's `part`-th column.
    fn read(&self, part: usize, block: Block, groups: &[u32], out: &mut Strip) {
        let out = &mut out[..groups.len()];
        match self {
            Measure::One => out.fill(1.0),
            Measure::Value(column) => column.read(block, out),
            Measure::Deviation(column, centres) => {
                compare(column, centres, block, groups, out, |y, centre| y - centre)
            }
            Measure::SquaredDeviation(column, centres) => {
                compare(column, centres, block, groups, out, |y, centre| {
                    (y - centre) * (y - centre)
                })
            }
            Measure::AtMost(column, limits) => {
                compare(column, limits, block, groups, out, |y, limit| f64::from(y <= limit))
            }
            Measure::Levels(levels) => {
                block.gather(&levels.values, 0, out, |level| f64::from(level as usize == part))
            }
        }
    }
}

#[inline(always)]
fn compare(
    column: &Column,
    parameters: &[f64],
    block: Block,
    groups: &[u32],
    out: &mut [f64],
    function: impl Fn(f64, f64) -> f64,
) {
    column.read(block, out);
    out.iter_mut()
        .zip(groups)
        .for_each(|(y, &group)| *y = function(*y, parameters[group as usize]));
}

impl GroupScores {
    fn per_group(&self) -> usize {
        self.measures.iter().map(Measure::width).sum()
    }

    /// Before centring, a row has only one non-zero indicator among a factor's levels.
    fn slots_of(&self, measure: &Measure) -> usize {
        if self.centring.is_some() { measure.width() } else { 1 }
    }

    fn fill(&self, block: Block, groups: &[u32], offset: u32, mut slots: &mut [Entries]) {
        let (stride, mut first) = (self.per_group() as u32, offset);
        for measure in &self.measures {
            let own = slots.split_off_mut(..self.slots_of(measure)).expect("a slot for each");
            for (part, slot) in own.iter_mut().enumerate() {
                for (column, group) in slot.columns.iter_mut().zip(groups) {
                    *column = group * stride + first + part as u32;
                }
                if let (Measure::Levels(levels), None) = (measure, &self.centring) {
                    block.for_each(|k, row| slot.columns[k] += levels.values[row]);
                    slot.values.fill(1.0);
                } else {
                    measure.read(part, block, groups, &mut slot.values);
                }
            }
            first += measure.width() as u32;
        }
    }
}

impl Scores for GroupScores {
    fn width(&self) -> usize {
        let merged = self.centring.as_ref().map_or(1, |centring| centring.merged);
        self.groups.as_ref().map_or(1, |groups| groups.count) / merged * self.per_group()
    }

    fn entries_per_row(&self) -> usize {
        self.measures.iter().map(|measure| self.slots_of(measure)).sum()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let (mut groups, mut denominators) = ([0; BLOCK], Strip::ZERO);
        Box::new(move |block, slots| {
            if let Some(codes) = &self.groups {
                codes.read(block, &mut groups);
            }
            let groups = &groups[..block.len()];
            self.fill(block, groups, offset, slots);
            let Some(centring) = &self.centring else { return };
            centring.denominator.read(0, block, groups, &mut denominators);
            let (ratios, scales) = (&centring.ratios[..], &centring.scales[..]);
            for slot in slots {
                let rows = groups.iter().zip(&slot.columns).zip(&denominators.0);
                for (value, ((&group, &column), x)) in slot.values.iter_mut().zip(rows) {
                    *value =
                        scales[group as usize] * (*value - ratios[(column - offset) as usize] * x);
                }
                if centring.merged > 1 {
                    let (merged, stride) = (centring.merged as u32, self.per_group() as u32);
                    for (column, group) in slot.columns.iter_mut().zip(groups) {
                        *column -= (group - group / merged) * stride;
                    }
                }
            }
        })
    }
}
