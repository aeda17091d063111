//! Finding the complete rows, and the extremes of a column.

use multiversion::multiversion;

use super::{BLOCK, Codes, Column, Rows};
use crate::Result;
use crate::parallel::{Executor, Merge, SEGMENT};

#[derive(Default)]
pub struct Screening {
    /// Rows with a missing value, in order.
    missing: Vec<u32>,
    /// The first infinite value in an otherwise complete row: its column, then its row.
    pub infinite: Option<(usize, usize)>,
}

impl Merge for Screening {
    fn merge(&mut self, later: Self) {
        self.missing.extend(later.missing);
        self.infinite = self.infinite.or(later.infinite);
    }
}

impl Screening {
    /// What is left of the screened `rows`, if any went.
    pub fn complete_rows(&self, rows: &Rows, executor: Executor) -> Result<Option<Vec<u32>>> {
        if self.missing.is_empty() {
            return Ok(None);
        }
        let mut complete = vec![0; rows.len() - self.missing.len()];
        let (mut later, mut missing, mut tasks) =
            (&mut complete[..], &self.missing[..], Vec::new());
        for start in (0..rows.len()).step_by(SEGMENT) {
            let segment = start..rows.len().min(start + SEGMENT);
            let count = missing.partition_point(|&row| row as usize <= rows.get(segment.end - 1));
            let own = missing.split_off(..count).expect("counted there");
            let out = later.split_off_mut(..segment.len() - count).expect("room for the rest");
            tasks.push((segment, own, out));
        }
        executor.map(tasks.into_iter(), |(segment, missing, out)| {
            // Every row is written, and only a complete one kept, as a branch cannot be predicted.
            let (mut kept, mut passed) = (0, 0);
            for block in rows.blocks(segment) {
                block.for_each(|_, row| {
                    let is_missing = missing.get(passed) == Some(&(row as u32));
                    if let Some(place) = out.get_mut(kept) {
                        *place = row as u32;
                    }
                    kept += usize::from(!is_missing);
                    passed += usize::from(is_missing);
                });
            }
        })?;
        Ok(Some(complete))
    }
}

pub fn screen(
    rows: &Rows,
    numbers: &[Column],
    codes: &[Codes],
    executor: Executor,
) -> Result<Screening> {
    let doubtful: Vec<_> =
        numbers.iter().enumerate().filter(|(_, column)| !column.is_always_finite()).collect();
    executor.summarise(rows, 1, |blocks| {
        let (mut found, mut values) = (Screening::default(), [0.0; BLOCK]);
        for block in blocks {
            let (mut missing, mut infinite) = ([false; BLOCK], Vec::new());
            for &(index, column) in &doubtful {
                column.read(block, &mut values);
                let values = &values[..block.len()];
                if !all_finite(values) {
                    missing.iter_mut().zip(values).for_each(|(flag, x)| *flag |= x.is_nan());
                    if values.iter().fold(false, |any, x| any | x.is_infinite()) {
                        let positions = (0..values.len()).filter(|&k| values[k].is_infinite());
                        infinite.extend(positions.map(|k| (index, k)));
                    }
                }
            }
            for codes in codes {
                let mut own = [0; BLOCK];
                codes.read(block, &mut own);
                missing
                    .iter_mut()
                    .zip(own)
                    .for_each(|(flag, code)| *flag |= code == Codes::MISSING);
            }
            if missing != [false; BLOCK] {
                let (mut listed, mut count) = ([0; BLOCK], 0);
                block.for_each(|k, row| {
                    listed[count] = row as u32;
                    count += usize::from(missing[k]);
                });
                found.missing.extend(&listed[..count]);
            }
            let first = infinite.into_iter().find(|&(_, k)| !missing[k]);
            found.infinite = found.infinite.or(first.map(|(index, k)| (index, block.row(k))));
        }
        found
    })
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn all_finite(values: &[f64]) -> bool {
    values.iter().fold(true, |all, x| all & x.is_finite())
}

/// The extremes and the sum of a column. Extremes ignore missing values; the sum does not.
#[derive(Clone, Copy)]
pub struct ColumnRange {
    pub min: f64,
    pub max: f64,
    pub sum: f64,
}

impl ColumnRange {
    const EMPTY: ColumnRange = ColumnRange { min: f64::INFINITY, max: f64::NEG_INFINITY, sum: 0.0 };
}

impl Merge for ColumnRange {
    fn merge(&mut self, later: Self) {
        self.min = self.min.min(later.min);
        self.max = self.max.max(later.max);
        self.sum += later.sum;
    }
}

pub fn column_range(column: &Column, rows: &Rows, executor: Executor) -> Result<ColumnRange> {
    executor.summarise(rows, 1, |blocks| {
        let (mut range, mut values) = (ColumnRange::EMPTY, [0.0; BLOCK]);
        for block in blocks {
            column.read(block, &mut values);
            range.merge(range_of(&values[..block.len()]));
        }
        range
    })
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn range_of(values: &[f64]) -> ColumnRange {
    let (mut min, mut max, mut sum) =
        ([ColumnRange::EMPTY.min; 8], [ColumnRange::EMPTY.max; 8], [0.0; 8]);
    let (chunks, rest) = values.as_chunks::<8>();
    for chunk in chunks {
        min = std::array::from_fn(|k| if chunk[k] < min[k] { chunk[k] } else { min[k] });
        max = std::array::from_fn(|k| if chunk[k] > max[k] { chunk[k] } else { max[k] });
        sum = std::array::from_fn(|k| sum[k] + chunk[k]);
    }
    let mut range = ColumnRange::EMPTY;
    (0..8).for_each(|k| range.merge(ColumnRange { min: min[k], max: max[k], sum: sum[k] }));
    rest.iter().for_each(|&x| range.merge(ColumnRange { min: x, max: x, sum: x }));
    range
}
