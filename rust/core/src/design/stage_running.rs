//! A stage's variances for totals that run through time, such as a survival curve's. One sweep
//! gives them all, as a unit's sums of squares need updating only when the unit itself changes.

use super::Stage;

/// A total that is `level - slope * drift` at any time, where all totals share the drift.
#[derive(Clone, Copy, Default)]
pub struct Line {
    pub level: f64,
    pub slope: f64,
}

/// From its `time` on, this adds to a unit's total.
pub struct Change {
    pub time: u32,
    pub unit: u32,
    pub line: Line,
}

/// Scaled sums over lines, whose squares sum to `levels - 2 * cross * drift + slopes * drift²`.
#[derive(Clone, Copy, Default)]
struct Squares {
    levels: f64,
    cross: f64,
    slopes: f64,
}

impl Line {
    /// Adds `change`, and to `squares` what that does to this line's square.
    fn add(&mut self, change: Line, scale: f64, squares: &mut Squares) {
        let old = *self;
        *self = Line { level: old.level + change.level, slope: old.slope + change.slope };
        squares.levels += scale * change.level * (old.level + self.level);
        squares.cross += scale * (change.level * self.slope + old.level * change.slope);
        squares.slopes += scale * change.slope * (old.slope + self.slope);
    }
}

impl Stage {
    /// The variance at each time of the `drifts`. The `changes` come in order of time, and every
    /// unit's slope must end at zero.
    pub fn running_variances(
        &self,
        changes: impl Iterator<Item = Change>,
        drifts: &[f64],
    ) -> Vec<f64> {
        let stratum_of_unit = self.strata.of_each_unit();
        let mut units = vec![Line::default(); self.units.count];
        let mut strata = vec![Line::default(); self.strata.count()];
        let mut increments = vec![Squares::default(); drifts.len()];
        for Change { time, unit, line } in changes {
            let stratum = stratum_of_unit[unit as usize] as usize;
            let (scales, squares) = (self.strata.scales(stratum), &mut increments[time as usize]);
            units[unit as usize].add(line, scales.unit, squares);
            strata[stratum].add(line, scales.stratum, squares);
        }
        // The sums with a slope in them end at zero, so they are exact when taken backwards.
        let (mut variances, mut cross, mut slopes) = (vec![0.0; drifts.len()], 0.0, 0.0);
        for ((variance, own), drift) in variances.iter_mut().zip(&increments).zip(drifts).rev() {
            *variance = drift * (drift * slopes - 2.0 * cross);
            cross -= own.cross;
            slopes -= own.slopes;
        }
        let mut levels = 0.0;
        for (variance, own) in variances.iter_mut().zip(&increments) {
            levels += own.levels;
            *variance += levels;
        }
        variances
    }
}
