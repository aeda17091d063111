//! Coding through a table with a place for every possible label. Where labels are small whole
//! numbers, as most identifiers are, this needs no hashing and no sorting.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use multiversion::multiversion;

use super::coding::renumber;
use super::{Block, Codes, Coding, Column, ColumnRange, Rows, column_range};
use crate::Result;
use crate::parallel::{Executor, SEGMENT};
use crate::simd::{ROUNDER, Strip};

/// Larger integers may share a float.
const EXACT: f64 = (1u64 << 53) as f64;

/// A larger table would take longer to scan than the rows.
fn most_places(rows: usize) -> usize {
    (2 * rows).clamp(256, i32::MAX as usize)
}

fn unseen(places: usize) -> Vec<AtomicU32> {
    (0..places).map(|_| AtomicU32::new(Codes::MISSING)).collect()
}

/// `None` unless the values are whole steps apart, in a narrow range.
pub(super) fn encode(column: &Column, executor: Executor) -> Result<Option<Coding>> {
    let ColumnRange { min, max, .. } = column_range(column, &Rows::All(column.len()), executor)?;
    if !(-EXACT < min && min <= max && max < EXACT && max - min < most_places(column.len()) as f64)
    {
        return Ok(None);
    }
    encode_places(column.len(), (max - min).round() as usize + 1, executor, |block, places| {
        let mut values = Strip::ZERO;
        column.read(block, &mut values.0);
        steps_from(min, &values.0, places)
    })
}

/// Writes each value's distance from `min`, and says whether all are whole.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn steps_from(min: f64, values: &[f64], places: &mut [u32]) -> bool {
    let mut whole = true;
    for (place, &value) in places.iter_mut().zip(values) {
        let rounded = value - min + ROUNDER;
        whole &= value.is_nan() | (min + (rounded - ROUNDER) == value);
        *place = if value.is_nan() { Codes::MISSING } else { rounded.to_bits() as u32 };
    }
    whole
}

/// `None` if there are many possible pairs, unless each inner code has just one outer code.
pub(super) fn combine(outer: &Codes, inner: &Codes, executor: Executor) -> Result<Option<Coding>> {
    let (len, pairs) = (outer.values.len(), outer.count.saturating_mul(inner.count));
    if pairs <= most_places(len) {
        let stride = inner.count as u32;
        return encode_pairs(outer, inner, pairs, executor, |a, b| a * stride + b);
    }
    let Some(owners) = owners(outer, inner, executor)? else { return Ok(None) };
    let by_owner = Rows::All(inner.count)
        .bucketed(outer.count + 1, |code| (owners[code].load(Relaxed) as usize).min(outer.count));
    let mut places = vec![0; inner.count];
    (0..).zip(&by_owner.rows[..]).for_each(|(place, &code)| places[code as usize] = place);
    encode_pairs(outer, inner, inner.count, executor, |_, b| places[b as usize])
}

/// The outer code of each inner code, if none has two.
fn owners(outer: &Codes, inner: &Codes, executor: Executor) -> Result<Option<Vec<AtomicU32>>> {
    let (owners, shared) = (unseen(inner.count), AtomicBool::new(false));
    executor.map(outer.values.chunks(SEGMENT).zip(inner.values.chunks(SEGMENT)), |(a, b)| {
        let has_another_owner = |(&a, &b): (&u32, &u32)| {
            a.max(b) != Codes::MISSING
                && owners[b as usize].load(Relaxed) != a
                && ![a, Codes::MISSING].contains(&owners[b as usize].swap(a, Relaxed))
        };
        if !shared.load(Relaxed) && a.iter().zip(b).any(has_another_owner) {
            shared.store(true, Relaxed);
        }
    })?;
    Ok((!shared.into_inner()).then_some(owners))
}

fn encode_pairs(
    outer: &Codes,
    inner: &Codes,
    size: usize,
    executor: Executor,
    place_of: impl Fn(u32, u32) -> u32 + Sync,
) -> Result<Option<Coding>> {
    encode_places(outer.values.len(), size, executor, |block, places| {
        let pairs = outer.values[block.row(0)..].iter().zip(&inner.values[block.row(0)..]);
        for (place, (&a, &b)) in places.iter_mut().zip(pairs) {
            *place = if a.max(b) == Codes::MISSING { Codes::MISSING } else { place_of(a, b) };
        }
        true
    })
}

/// `read` writes a block's places, which are below `size` or missing, or says that it cannot.
fn encode_places(
    len: usize,
    size: usize,
    executor: Executor,
    read: impl Fn(Block, &mut [u32]) -> bool + Sync,
) -> Result<Option<Coding>> {
    let (mut codes, first_rows) = (vec![0; len], unseen(size));
    let (failed, has_missing) = (AtomicBool::new(false), AtomicBool::new(false));
    executor.fill(&Rows::All(len), &mut codes, 1, |blocks| {
        let (first_rows, mut missing) = (&first_rows[..], false);
        for (block, places) in blocks {
            if failed.load(Relaxed) || !read(block, places) {
                return failed.store(true, Relaxed);
            }
            for (row, &place) in (block.row(0) as u32..).zip(&*places) {
                match first_rows.get(place as usize) {
                    Some(first) if row < first.load(Relaxed) => _ = first.fetch_min(row, Relaxed),
                    Some(_) => {}
                    None => missing = true,
                }
            }
        }
        has_missing.fetch_or(missing, Relaxed);
    })?;
    if failed.into_inner() {
        return Ok(None);
    }

    let mut examples = Vec::new();
    let rank = |first: AtomicU32| {
        let rank = examples.len() as u32;
        examples.extend(Some(first.into_inner()).filter(|&row| row != Codes::MISSING));
        rank
    };
    let ranks: Vec<u32> = first_rows.into_iter().map(rank).collect();
    if examples.len() < size {
        executor.map(codes.chunks_mut(SEGMENT), |codes| renumber(codes, &ranks))?;
    }
    Ok(Some(Coding { codes, examples, has_missing: has_missing.into_inner() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MISSING: u32 = Codes::MISSING;

    fn encoded(values: &[f64]) -> Option<(Vec<u32>, Vec<u32>)> {
        let coding = encode(&values.to_vec().into(), Executor::uninterruptible(1)).unwrap();
        coding.map(|coding| (coding.codes, coding.examples))
    }

    #[test]
    fn only_whole_steps_are_coded() {
        let expected = (vec![2, MISSING, 0, 1, 1], vec![2, 3, 0]);
        assert_eq!(encoded(&[7.0, f64::NAN, -3.0, 0.0, -0.0]), Some(expected));
        for values in [[-1.0, 1e-20], [0.0, 0.5], [0.0, 1e6], [EXACT, EXACT], [0.0, f64::INFINITY]]
        {
            assert_eq!(encoded(&values), None);
        }
    }

    #[test]
    fn many_pairs_are_coded_only_if_nested() {
        let combined = |outer: Vec<u32>| {
            let [outer, inner] = [outer, vec![5, 9, 5, 2, 2]]
                .map(|values| Codes { values: values.into(), count: 100 });
            combine(&outer, &inner, Executor::uninterruptible(1)).unwrap().map(|found| found.codes)
        };
        assert_eq!(combined(vec![7, 3, 7, MISSING, 7]), Some(vec![2, 0, 2, MISSING, 1]));
        assert_eq!(combined(vec![7, 3, 3, 7, 7]), None);
    }
}
