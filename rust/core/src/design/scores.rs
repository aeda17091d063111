//! Per-row contributions to estimating equations: the common currency of all estimators.

use std::sync::Arc;

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, ArrayViewMut2};

use crate::Result;
use crate::data::{BLOCK, Block, Column, Rows};
use crate::memory::zeros;
use crate::parallel::Executor;
use crate::simd::{Strip, Vector, are_alike, prefetch, sum};

/// One entry for each row of a block. A row with nothing to add holds a zero.
#[derive(Clone)]
pub struct Entries {
    pub columns: [u32; BLOCK],
    pub values: Strip,
}

impl Entries {
    pub const EMPTY: Self = Self { columns: [0; BLOCK], values: Strip::ZERO };
}

/// Writes all of a block's entries. It owns whatever scratch space that takes.
pub type Filler<'a> = Box<dyn FnMut(Block, &mut [Entries]) + 'a>;

/// Adds each row's scores, times its weight, to the sums from its start.
pub type Adder<'a> = Box<dyn FnMut(Block, &Strip, &[usize], &mut [f64]) + 'a>;

/// A sparse matrix with a row for each row of the data, before weighting.
pub trait Scores: Send + Sync {
    fn width(&self) -> usize;
    /// The most non-zero entries that a row can have.
    fn entries_per_row(&self) -> usize;
    /// Columns are numbered from `offset`.
    fn filler(&self, offset: u32) -> Filler<'_>;
    /// For rows that are dense over many columns, a quicker way than entry by entry.
    fn adder(&self) -> Option<Adder<'_>> {
        None
    }
}

/// Scores times a matrix, whose few columns are combinations of their many.
pub struct Combined {
    pub scores: Arc<dyn Scores>,
    pub map: Array2<f64>,
}

impl Scores for Combined {
    fn width(&self) -> usize {
        self.map.ncols()
    }

    fn entries_per_row(&self) -> usize {
        self.width()
    }

    fn filler(&self, offset: u32) -> Filler<'_> {
        let (mut fill, mut own) =
            (self.scores.filler(0), vec![Entries::EMPTY; self.scores.entries_per_row()]);
        Box::new(move |block, combined| {
            fill(block, &mut own);
            for ((column, out), map) in (offset..).zip(combined).zip(self.map.columns()) {
                *out = Entries { columns: [column; BLOCK], ..Entries::EMPTY };
                for Entries { columns, values } in &own {
                    (0..block.len())
                        .for_each(|k| out.values[k] += values[k] * map[columns[k] as usize]);
                }
            }
        })
    }
}

/// Weighted scores on some rows, placed at `offset` in a wider matrix. Score blocks add up, so
/// groups, variables and stacked estimating equations all get a joint covariance the same way.
#[derive(Clone)]
pub struct ScoreBlock {
    pub scores: Arc<dyn Scores>,
    pub rows: Rows,
    pub weights: Option<Column>,
    pub offset: usize,
}

pub fn width(score_blocks: &[ScoreBlock]) -> usize {
    score_blocks
        .iter()
        .map(|score_block| score_block.offset + score_block.scores.width())
        .max()
        .unwrap_or(0)
}

impl ScoreBlock {
    pub fn unweighted(&self) -> ScoreBlock {
        ScoreBlock { weights: None, ..self.clone() }
    }

    pub(super) fn reader(&self) -> Reader<'_> {
        let empty = Entries { columns: [self.offset as u32; BLOCK], values: Strip::ZERO };
        Reader {
            fill: self.scores.filler(self.offset as u32),
            add: self.scores.adder(),
            score_block: self,
            entries: vec![empty; self.scores.entries_per_row()],
        }
    }
}

pub(super) struct Reader<'a> {
    fill: Filler<'a>,
    add: Option<Adder<'a>>,
    score_block: &'a ScoreBlock,
    pub entries: Vec<Entries>,
}

impl Reader<'_> {
    pub fn read(&mut self, block: Block) -> &[Entries] {
        (self.fill)(block, &mut self.entries);
        if let Some(column) = &self.score_block.weights {
            let mut weights = Strip::ZERO;
            column.read(block, &mut weights.0);
            for entry in &mut self.entries {
                entry
                    .values
                    .iter_mut()
                    .zip(&weights.0)
                    .for_each(|(value, weight)| *value *= weight);
            }
        }
        &self.entries
    }

    /// Like [`Reader::read`], for a block that may have rows outside the score block. They get zeros.
    pub fn read_with_gaps(&mut self, block: Block) {
        let own = self.score_block.rows.within(block);
        if let Some(own) = own {
            self.read(own);
        }
        let count = own.map_or(0, Block::len);
        if count == block.len() {
            return;
        }
        for entry in &mut self.entries {
            let packed = entry.clone();
            entry.columns.fill(packed.columns[0]);
            entry.values.fill(0.0);
            for k in 0..count {
                let place = own.map_or(0, |own| own.row(k) - block.row(0));
                (entry.columns[place], entry.values[place]) = (packed.columns[k], packed.values[k]);
            }
        }
    }

    /// Adds each row's weighted scores to the row of sums that begins at its start.
    pub fn add_to(&mut self, block: Block, starts: &[usize], sums: &mut [f64]) {
        let (offset, width) = (self.score_block.offset, self.score_block.scores.width());
        let Some(add) = &mut self.add else {
            return scatter(self.read(block), starts, offset + width, sums);
        };
        let mut weights = Vector([1.0; BLOCK]);
        if let Some(column) = &self.score_block.weights {
            column.read(block, &mut weights.0);
        }
        add(block, &weights, starts, &mut sums[offset..]);
    }

    /// A row of `table` for each of the block's, and zeros after them.
    fn read_dense(&mut self, block: Block, table: &mut Array2<f64>) {
        let starts: [usize; BLOCK] = std::array::from_fn(|k| k * table.ncols());
        let sums = table.as_slice_mut().expect("standard layout");
        sums.fill(0.0);
        self.add_to(block, &starts[..block.len()], sums);
    }
}

/// Totals of the score blocks in each of `cells` cells.
pub fn cell_totals(
    score_blocks: &[ScoreBlock],
    cells: usize,
    cell_of_row: impl Fn(usize) -> usize + Sync,
    executor: Executor,
) -> Result<Array2<f64>> {
    sum_over_score_blocks(score_blocks, cells, executor, |score_block, blocks, sums| {
        let (mut reader, width, mut starts) =
            (score_block.reader(), score_block.scores.width(), [0; BLOCK]);
        for block in blocks {
            block.for_each(|k, row| starts[k] = cell_of_row(row) * width);
            reader.add_to(block, &starts[..block.len()], sums);
        }
    })
}

/// Builds a table with the score blocks' columns. `add` sees each score block at offset zero,
/// with some of its blocks and a flat table of its own width.
fn sum_over_score_blocks(
    score_blocks: &[ScoreBlock],
    height: usize,
    executor: Executor,
    add: impl Fn(&ScoreBlock, &mut dyn Iterator<Item = Block>, &mut [f64]) + Sync,
) -> Result<Array2<f64>> {
    let mut totals = zeros((height, width(score_blocks)))?;
    for score_block in score_blocks {
        let (own, width) =
            (ScoreBlock { offset: 0, ..score_block.clone() }, score_block.scores.width());
        let table = executor.summarise(&score_block.rows, height * width, |blocks| {
            let mut table = Array2::zeros((height, width));
            add(&own, blocks, table.as_slice_mut().expect("standard layout"));
            table
        })?;
        if score_blocks.len() == 1 && score_block.offset == 0 {
            return Ok(table);
        }
        totals
            .slice_mut(ndarray::s![.., score_block.offset..score_block.offset + width])
            .scaled_add(1.0, &table);
    }
    Ok(totals)
}

/// Adds each row's entries to the `width` sums from its start.
fn scatter(entries: &[Entries], starts: &[usize], width: usize, sums: &mut [f64]) {
    // Enough rows to hide a fetch from memory, and the numbers that 128 kB of cache holds.
    const AHEAD: usize = 6;
    const CACHED: usize = 1 << 14;
    if entries.len() == 1 || sums.len() <= CACHED {
        let in_one_cell = starts.iter().all(|&start| start == starts[0]);
        for entry in entries {
            // In a sorted file, adding each row to the one sum would wait on memory.
            if in_one_cell && !starts.is_empty() && are_alike(&entry.columns[..starts.len()]) {
                sums[starts[0] + entry.columns[0] as usize] += sum(&entry.values[..starts.len()]);
                continue;
            }
            for (start, (&column, value)) in
                starts.iter().zip(entry.columns.iter().zip(&entry.values.0))
            {
                sums[start + column as usize] += value;
            }
        }
        return;
    }
    // Rows come in no order, so in a large table their sums are seldom in the cache.
    let fetched = width.min(4 * entries.len());
    for (k, &start) in starts.iter().enumerate().take(BLOCK) {
        if let Some(&later) = starts.get(k + AHEAD) {
            prefetch(&sums[later..later + fetched]);
        }
        let sums = &mut sums[start..];
        entries.iter().for_each(|entry| sums[entry.columns[k] as usize] += entry.values[k]);
    }
}

/// Σ a·b′ over the rows of the `score_blocks`, whose rows are the b; `other`, which covers at least
/// those rows, gives the a.
pub fn row_products(
    other: &ScoreBlock,
    score_blocks: &[ScoreBlock],
    executor: Executor,
) -> Result<Array2<f64>> {
    // A matrix product takes about this many terms in the time of one that is scattered.
    const DENSE_TERMS: usize = 16;
    let (other, height) = (ScoreBlock { offset: 0, ..other.clone() }, other.scores.width());
    sum_over_score_blocks(score_blocks, height, executor, |score_block, blocks, sums| {
        let (width, scattered) = (
            score_block.scores.width(),
            score_block.scores.entries_per_row() * other.scores.entries_per_row(),
        );
        let (mut reader, mut other) = (score_block.reader(), other.reader());
        if height * width <= DENSE_TERMS * scattered {
            let mut sums = ArrayViewMut2::from_shape((height, width), sums).expect("their shape");
            let [mut a, mut b] = [height, width].map(|columns| Array2::zeros((BLOCK, columns)));
            for block in blocks {
                other.read_dense(block, &mut a);
                reader.read_dense(block, &mut b);
                general_mat_mul(1.0, &a.t(), &b, 1.0, &mut sums);
            }
            return;
        }
        for block in blocks {
            let entries = reader.read(block);
            for (a, b) in other.read(block).iter().flat_map(|a| entries.iter().map(move |b| (a, b)))
            {
                for k in 0..block.len().min(BLOCK) {
                    sums[a.columns[k] as usize * width + b.columns[k] as usize] +=
                        a.values[k] * b.values[k];
                }
            }
        }
    })
}

/// The score block's own columns times `map`, with a row for each of the score block's rows.
pub fn row_values(
    score_block: &ScoreBlock,
    map: ArrayView2<f64>,
    executor: Executor,
) -> Result<Array2<f64>> {
    let (map, own) = (map.as_standard_layout(), ScoreBlock { offset: 0, ..score_block.clone() });
    let (width, map) = (map.ncols(), map.as_slice().expect("standard layout"));
    let mut values = zeros((score_block.rows.len(), width))?;
    executor.fill(
        &score_block.rows,
        values.as_slice_mut().expect("standard layout"),
        width,
        |blocks| {
            let mut reader = own.reader();
            for (block, out) in blocks {
                for entry in reader.read(block) {
                    for (k, out) in out.chunks_exact_mut(width).enumerate() {
                        let row = &map[entry.columns[k] as usize * width..];
                        out.iter_mut().zip(row).for_each(|(out, x)| *out += entry.values[k] * x);
                    }
                }
            }
        },
    )?;
    Ok(values)
}
