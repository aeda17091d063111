//! Rows that agree in every variable, summed into cells. Survey variables are mostly discrete, so
//! a million rows often make only some thousands, and a fit to the cells is the same fit.

use foldhash::HashMap;

use super::Outcome;
use super::passes::Workspace;
use crate::Result;
use crate::data::{BLOCK, Block, Column, Rows, renumber};
use crate::design::{Base, Replicates, Weights};
use crate::memory::require_room;
use crate::parallel::{Executor, SEGMENT};
use crate::simd::Strip;
use crate::solve::are_expanded;
use crate::terms::{Basis, Matrix, Terms};

/// Finding and summing the cells costs about a pass, which several passes over fewer must repay.
const ROWS_PER_CELL: usize = 3;
/// Fewer rows are fitted as soon as their cells could be found.
const FEWEST_ROWS: usize = 4 * BLOCK;
/// Among this many times √n rows, a hundred pairs agree if there are just few enough cells.
const SAMPLED: f64 = 8.0;
/// Replicates that are built as they are needed may take this many numbers, 128 MB, once summed.
/// Supplied ones take less than their own columns do.
const MOST_BUILT_WEIGHTS: usize = 1 << 24;

/// The cells of one or more batches of rows.
pub struct Cells {
    /// One for each number, factor, part of the outcome and offset. Then come the main weights
    /// and each replicate's.
    pub columns: Vec<Column>,
    /// The rows that they stand for.
    pub observations: usize,
}

impl Cells {
    /// `None` where they would not pay.
    pub(super) fn find(
        terms: &Terms,
        outcome: &Outcome,
        weights: &Column,
        replicates: Option<&Replicates>,
        executor: Executor,
    ) -> Result<Option<Self>> {
        let (observations, count) = (outcome.rows.len(), replicates.map_or(0, Replicates::count));
        let most = match replicates.map(|all| &all.base) {
            None | Some(Base::Columns { .. }) => observations / ROWS_PER_CELL,
            Some(_) => (observations / ROWS_PER_CELL).min(MOST_BUILT_WEIGHTS / count.max(1)),
        };
        let shape = outcome.likelihood.shape();
        let takes_one_pass = count == 0 && shape.traits.quadratic;
        // Summing each replicate's weights would cost more than its expansion does.
        let width = shape.linear * Basis::identity(terms).kept.len() + shape.constants;
        let expands = replicates.is_some_and(|all| are_expanded(all, width));
        if observations < FEWEST_ROWS || takes_one_pass || expands {
            return Ok(None);
        }
        let table = Self::table(terms, outcome, weights, replicates, most, executor)?;
        Ok(table.map(|table| Self {
            columns: table.into_iter().map(Column::from).collect(),
            observations,
        }))
    }

    /// `None` if there are more than `most` cells, or a sample of the rows suggests so.
    pub fn table(
        terms: &Terms,
        outcome: &Outcome,
        weights: &Column,
        replicates: Option<&Replicates>,
        most: usize,
        executor: Executor,
    ) -> Result<Option<Vec<Vec<f64>>>> {
        let (rows, count) = (&outcome.rows, replicates.map_or(0, Replicates::count));
        let Some((cells, examples)) = number_cells(terms, outcome, most, executor)? else {
            return Ok(None);
        };
        if require_room(&[examples.len(), count + 1]).is_err() {
            return Ok(None);
        }
        let values = |column: &Column| column.at(&examples);
        let mut table = executor.map(terms.numbers.iter(), values)?;
        table.extend(terms.factors.iter().map(|factor| {
            (0..examples.len()).map(|k| f64::from(factor.codes.values[examples.get(k)])).collect()
        }));
        table.extend(outcome.columns.iter().chain(&outcome.offsets).map(values));
        let sum = |weights: Weights| {
            let (mut sums, mut read, mut own) =
                (vec![0.0; examples.len()], weights.reader(), Strip::ZERO);
            for (block, cells) in rows.all_blocks().zip(cells.chunks(BLOCK)) {
                read(block, &mut own);
                cells.iter().zip(&own.0).for_each(|(&cell, weight)| sums[cell as usize] += weight);
            }
            sums
        };
        table.extend(executor.map(0..count + 1, |k| match replicates {
            Some(all) if k > 0 => sum(Weights::Replicate(all, k - 1)),
            _ => sum(Weights::Main(weights)),
        })?);
        Ok(Some(table))
    }

    /// A model like this one with a row for each cell, and its weights.
    pub(super) fn as_rows(&self, terms: &Terms, outcome: &Outcome) -> (Terms, Outcome, Replicates) {
        let mut columns = self.columns.clone();
        let rows = Rows::All(columns[0].len());
        let mut take = |count: usize| Vec::from_iter(columns.drain(..count));
        let (numbers, codes) = (take(terms.numbers.len()), take(terms.factors.len()));
        let factors = terms.factors.iter().zip(codes);
        let factors = factors.map(|(factor, codes)| {
            factor.with(codes.at(&rows).into_iter().map(|code| code as u32))
        });
        let terms = Terms { numbers, factors: factors.collect(), terms: terms.terms.clone() };
        let outcome = Outcome {
            likelihood: outcome.likelihood.clone(),
            columns: take(outcome.columns.len()),
            offsets: take(outcome.offsets.len()),
            rows,
            batches: None,
        };
        let (weights, count) = (columns.remove(0), columns.len());
        let base = Base::Columns { columns, factors: false };
        (terms, outcome, Replicates { weights, base, count, adjustments: Vec::new() })
    }
}

/// Each row's cell, and each cell's first row.
fn number_cells(
    terms: &Terms,
    outcome: &Outcome,
    most: usize,
    executor: Executor,
) -> Result<Option<(Vec<u32>, Rows)>> {
    let (matrix, rows) = (&Matrix::new(terms.clone(), Basis::identity(terms)), &outcome.rows);
    if rows.len() > most {
        // Of m rows spread over k cells, about m²/2k pairs agree.
        let sample = rows.scattered((SAMPLED * (rows.len() as f64).sqrt()) as usize);
        let mut sampled = fingerprints(matrix, outcome, sample.all_blocks());
        sampled.sort_unstable();
        let same = sampled.chunk_by(|a, b| a == b).map(|same| same.len() * (same.len() - 1));
        if same.sum::<usize>() * most < sample.len().pow(2) {
            return Ok(None);
        }
    }
    // Each segment numbers its own cells, in a table that stays in the cache.
    let mut cells = vec![0; rows.len()];
    let segments = executor.map(cells.chunks_mut(SEGMENT).enumerate(), |(segment, cells)| {
        let (start, mut seen) = (segment * SEGMENT, Numbering::default());
        let prints = fingerprints(matrix, outcome, rows.blocks(start..start + cells.len()));
        for ((position, cell), print) in (start..).zip(cells).zip(prints) {
            *cell = seen.number(print, rows.get(position) as u32);
        }
        seen.firsts
    })?;
    let (mut all, mut ranks) = (Numbering::default(), Vec::new());
    all.numbers.reserve(most.min(segments.iter().map(Vec::len).sum()));
    for firsts in segments {
        ranks.push(Vec::from_iter(firsts.into_iter().map(|(print, row)| all.number(print, row))));
        if all.firsts.len() > most {
            return Ok(None);
        }
    }
    executor.map(cells.chunks_mut(SEGMENT).zip(&ranks), |(cells, ranks)| renumber(cells, ranks))?;
    Ok(Some((cells, Rows::Picked(all.firsts.iter().map(|first| first.1).collect()))))
}

/// Two hashes of a row's variables. Unequal rows share all 128 bits less often than hardware fails.
type Fingerprint = [u64; 2];

/// Numbers fingerprints as they first appear, and keeps that row of each.
#[derive(Default)]
struct Numbering {
    numbers: HashMap<(u64, u64), u32>,
    firsts: Vec<(Fingerprint, u32)>,
}

impl Numbering {
    fn number(&mut self, print: Fingerprint, row: u32) -> u32 {
        *self.numbers.entry(print.into()).or_insert_with(|| {
            self.firsts.push((print, row));
            self.firsts.len() as u32 - 1
        })
    }
}

fn fingerprints<'a>(
    matrix: &Matrix,
    outcome: &Outcome,
    blocks: impl Iterator<Item = Block<'a>>,
) -> Vec<Fingerprint> {
    // Digits of π and of the golden ratio. Any odd numbers without a pattern would do.
    const KEYS: [u64; 2] = [0x243F_6A88_85A3_08D3, 0x9E37_79B9_7F4A_7C15];
    let mix = |print: &mut Fingerprint, bits: u64| {
        for (k, hash) in print.iter_mut().enumerate() {
            let product = u128::from(*hash ^ bits ^ KEYS[k]) * u128::from(KEYS[1 - k]);
            *hash = product as u64 ^ (product >> 64) as u64;
        }
    };
    let (mut work, mut all) = (Workspace::new(matrix, outcome), Vec::new());
    for block in blocks {
        work.load(block);
        let mut prints = [[0; 2]; BLOCK];
        let left = work.columns[..outcome.columns.len()]
            .iter()
            .chain(&work.offsets[..outcome.offsets.len()]);
        for values in left.chain(matrix.numbers_in(&work.tile)) {
            prints.iter_mut().zip(&values.0).for_each(|(print, x)| mix(print, x.to_bits()));
        }
        for cells in &work.tile.cells {
            prints.iter_mut().zip(cells).for_each(|(print, &cell)| mix(print, cell.into()));
        }
        all.extend(&prints[..block.len()]);
    }
    all
}
