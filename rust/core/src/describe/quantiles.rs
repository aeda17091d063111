//! Weighted distribution functions by group, and their inverses.

use arrow_buffer::ScalarBuffer;

use crate::Result;
use crate::data::{BLOCK, Codes, Column, Rows};
use crate::parallel::{Executor, Merge};

/// A share this close to the quantile counts as reaching it, whatever the weights' scale.
const ROUNDING: f64 = 1e-14;
/// A range of this many rows is sorted within the second-level cache.
const PER_RANGE: usize = 1 << 14;
/// Dealing into more piles at once misses the cache.
const MOST_RANGES: usize = 64;
/// The ranges' sizes then vary by about a fifth.
const SAMPLED_PER_RANGE: usize = 32;
/// Starting a pile costs about as much as dealing this many rows.
const PER_PILE: usize = 256;

#[derive(Clone, Copy)]
pub enum Rule {
    /// The smallest value whose share reaches the quantile.
    Lower,
    /// The same, but halfway to the next value when the share equals the quantile.
    Midpoint,
    /// Interpolates the shares between distinct values.
    Linear,
}

/// Each group's distinct values in order, with the share of its weight at or below each.
pub struct Distributions {
    pub values: ScalarBuffer<f64>,
    /// The running maximum, where negative weights would make it fall.
    pub shares: ScalarBuffer<f64>,
    /// Each group's first value, and then their number.
    pub starts: ScalarBuffer<u32>,
}

impl Distributions {
    pub fn new(
        values: &Column,
        weights: &Column,
        rows: &Rows,
        groups: Option<&Codes>,
        executor: Executor,
    ) -> Result<Self> {
        // Sample sort: rows are dealt into ranges of values within groups, each sorted on its own.
        let group_count = groups.map_or(1, |groups| groups.count);
        let bounds =
            bounds(values, rows, (rows.len() / group_count.max(1) / PER_RANGE).min(MOST_RANGES));
        let ranges = bounds.len() + 1;
        let hands = executor.summarise(rows, PER_PILE * group_count * ranges, |blocks| {
            let (mut piles, mut y, mut w) =
                (vec![Vec::new(); group_count * ranges], [0.0; BLOCK], [0.0; BLOCK]);
            for block in blocks {
                values.read(block, &mut y);
                weights.read(block, &mut w);
                block.for_each(|k, row| {
                    if w[k] != 0.0 {
                        let group = groups.map_or(0, |groups| groups.values[row] as usize);
                        piles[group * ranges + bounds.partition_point(|&bound| bound < y[k])]
                            .push((y[k], w[k]));
                    }
                });
            }
            Hands(vec![piles])
        })?;
        let sorted = executor.map(0..group_count * ranges, |pile| {
            distinct(Vec::from_iter(hands.0.iter().map(|piles| &piles[pile][..])).concat())
        })?;
        drop(hands);
        let count = sorted.iter().map(Vec::len).sum();
        let (mut values, mut shares, mut starts) =
            (Vec::with_capacity(count), Vec::with_capacity(count), vec![0]);
        for piles in sorted.chunks(ranges) {
            let (start, mut total) = (values.len(), Kahan::default());
            for pile in piles {
                values.extend(pile.iter().map(|step| step.0));
                shares.extend(pile.iter().map(|step| total.add(step.1)));
            }
            let mut highest = f64::NEG_INFINITY;
            for share in &mut shares[start..] {
                highest = highest.max(*share / total.sum);
                *share = highest;
            }
            starts.push(values.len() as u32);
        }
        Ok(Self { values: values.into(), shares: shares.into(), starts: starts.into() })
    }

    /// NaN for an empty group, or a quantile outside 0 to 1.
    pub fn invert(&self, group: usize, quantile: f64, rule: Rule) -> f64 {
        let own = self.starts[group] as usize..self.starts[group + 1] as usize;
        let (values, shares) = (&self.values[own.clone()], &self.shares[own]);
        if values.is_empty() || !(-ROUNDING..=1.0 + ROUNDING).contains(&quantile) {
            return f64::NAN;
        }
        let last = values.len() - 1;
        let k = shares.partition_point(|&share| share < quantile - ROUNDING).min(last);
        let exact = shares[k] <= quantile + ROUNDING;
        match rule {
            Rule::Midpoint if exact && k < last => values[k].midpoint(values[k + 1]),
            Rule::Linear if !exact && k > 0 => {
                let along = (quantile - shares[k - 1]) / (shares[k] - shares[k - 1]);
                values[k - 1] + along * (values[k] - values[k - 1])
            }
            _ => values[k],
        }
    }
}

/// For each segment of the rows, its values and weights in piles.
struct Hands(Vec<Vec<Vec<(f64, f64)>>>);

impl Merge for Hands {
    fn merge(&mut self, later: Self) {
        self.0.extend(later.0);
    }
}

/// Values that cut the rows into about `count` equal ranges.
fn bounds(values: &Column, rows: &Rows, count: usize) -> Vec<f64> {
    if count < 2 {
        return Vec::new();
    }
    let mut sample = values.at(&rows.scattered(count * SAMPLED_PER_RANGE));
    sample.sort_unstable_by(f64::total_cmp);
    sample.into_iter().step_by(SAMPLED_PER_RANGE).skip(1).collect()
}

/// The distinct values in order, each with its total weight.
fn distinct(mut pairs: Vec<(f64, f64)>) -> Vec<(f64, f64)> {
    pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let total = |same: &[(f64, f64)]| {
        let mut total = Kahan::default();
        (same[0].0, same.iter().fold(0.0, |_, pair| total.add(pair.1)))
    };
    pairs.chunk_by(|a, b| a.0 == b.0).map(total).collect()
}

/// Kahan's summation keeps a share of exactly one half within rounding of it, over any length.
#[derive(Default)]
struct Kahan {
    sum: f64,
    lost: f64,
}

impl Kahan {
    fn add(&mut self, value: f64) -> f64 {
        let step = value - self.lost;
        let next = self.sum + step;
        (self.lost, self.sum) = ((next - self.sum) - step, next);
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_and_threads_give_one_distribution() {
        let rows = 200_000;
        let values =
            Column::from(Vec::from_iter((0..rows).map(|row| f64::from(row * 7919 % 1000))));
        let groups = Codes { values: (0..rows).map(|row| row / 100_000).collect(), count: 2 };
        let (weights, rows) = (vec![0.1; rows as usize].into(), Rows::All(rows as usize));
        for executor in [1, 3].map(Executor::uninterruptible) {
            let all =
                Distributions::new(&values, &weights, &rows, Some(&groups), executor).unwrap();
            assert!(all.values.iter().copied().eq((0..2000).map(|k| f64::from(k % 1000))));
            assert_eq!([0, 1].map(|group| all.invert(group, 0.5, Rule::Midpoint)), [499.5; 2]);
        }
    }

    #[test]
    fn the_rules_differ_on_a_small_sample() {
        let (values, weights) = (vec![4.0, 1.0, 3.0, 2.0, 2.5], vec![0.1, 0.1, 0.1, 0.1, 0.0]);
        let executor = Executor::uninterruptible(1);
        let all =
            Distributions::new(&values.into(), &weights.into(), &Rows::All(5), None, executor)
                .unwrap();
        let at = |quantile| {
            [Rule::Lower, Rule::Midpoint, Rule::Linear].map(|rule| all.invert(0, quantile, rule))
        };
        assert_eq!(at(0.5), [2.0, 2.5, 2.0]);
        assert_eq!(at(0.625).map(|value| (value * 1e9).round() / 1e9), [3.0, 3.0, 2.5]);
        assert!(at(1.01).iter().all(|value| value.is_nan()));
    }
}
