//! A stage's variance as a summary of one batch of rows, which merges with the other batches'.

use ndarray::{Array2, Axis};

use super::{Products, ScoreBlock, Stage, Strata, cell_totals};
use crate::Result;
use crate::data::{Codes, Rows};
use crate::memory::zeros;
use crate::parallel::{Executor, Merge};

/// A batch keeps as little as the other batches allow.
///
/// | The batch has | `products` | Its cells are |
/// |---|---|---|
/// | every row | the answer | none |
/// | rows that are themselves the units | about its own stratum means | strata |
/// | parts of units | none yet | units |
#[derive(Default)]
pub struct StageSummary {
    pub products: Option<Products>,
    /// Those in which it has rows, in order.
    pub cells: Vec<u32>,
    /// The number of rows in each of those cells.
    pub sizes: Vec<usize>,
    pub totals: Array2<f64>,
}

impl StageSummary {
    /// Of a batch of the sample's `height` rows. With `row_strata` its rows are the units, and
    /// the stage numbers them within the batch.
    pub fn new(
        stage: &Stage,
        row_strata: Option<&Codes>,
        height: usize,
        score_blocks: &[ScoreBlock],
        leading: usize,
        executor: Executor,
    ) -> Result<Self> {
        let rows = stage.units.values.len();
        if rows == height {
            let products = Some(stage.covariance(score_blocks, leading, executor)?);
            return Ok(Self { products, ..Self::default() });
        }
        let codes = row_strata.unwrap_or(&stage.units);
        let (mut cells, mut sizes, mut places) = (Vec::new(), Vec::new(), vec![0; codes.count]);
        for (cell, size) in (0..).zip(codes.tally(&Rows::All(rows), executor)?) {
            if size > 0 {
                places[cell as usize] = cells.len();
                cells.push(cell);
                sizes.push(size);
            }
        }
        let place = |row: usize| places[codes.values[row] as usize];
        let totals = cell_totals(score_blocks, cells.len(), place, executor)?;
        let mut products = None;
        if row_strata.is_some() && rows > 0 {
            let ends = sizes.iter().scan(0, |end, &size| {
                *end += size as u32;
                Some(*end)
            });
            let multipliers = cells.iter().map(|&cell| stage.strata.multipliers[cell as usize]);
            let strata = Strata {
                starts: std::iter::once(0).chain(ends).collect(),
                multipliers: multipliers.collect(),
            };
            let own = Stage { units: Codes { count: rows, ..stage.units.clone() }, strata };
            products = Some(own.covariance(score_blocks, leading, executor)?);
        }
        Ok(Self { products, cells, sizes, totals })
    }

    pub fn merge(&mut self, mut later: Self, strata: &Strata) -> Result<()> {
        // A batch without rows has nothing, and may be all that is left beside one with every row.
        if self.products.is_none() && self.cells.is_empty() {
            std::mem::swap(self, &mut later);
        }
        if later.cells.is_empty() {
            return Ok(());
        }
        self.expand(if self.products.is_some() { strata.count() } else { strata.units() })?;
        // Two sets of a and b units, whose means differ by d, have the spread within each and
        // ab/(a + b)·dd′ more. Unlike raw sums of squares, that loses nothing to a large mean.
        let mut gaps = later.totals;
        for ((cell, size), mut gap) in later.cells.iter().zip(later.sizes).zip(gaps.rows_mut()) {
            let cell = *cell as usize;
            let (a, b) = (self.sizes[cell] as f64, size as f64);
            let mut total = self.totals.row_mut(cell);
            self.sizes[cell] += size;
            if self.products.is_none() {
                total += &gap;
                continue;
            }
            let root = (strata.multipliers[cell] * a * b / (a + b)).sqrt();
            for (total, gap) in total.iter_mut().zip(&mut gap) {
                (*total, *gap) = (*total + *gap, root * (*gap / b - *total / a.max(1.0)));
            }
        }
        if let (Some(products), Some(within)) = (&mut self.products, later.products) {
            products.merge(within);
            products.merge(Products::of_rows(gaps.view(), products.diagonal.len()));
        }
        Ok(())
    }

    /// The stage's covariance, once every batch has been merged.
    pub fn finish(self, strata: &Strata, leading: usize, executor: Executor) -> Result<Products> {
        match self.products {
            Some(products) => Ok(products),
            None => strata.between_units(self.totals, leading, executor),
        }
    }

    /// Gives each of `count` cells a row, so that merging a batch costs only its own cells.
    fn expand(&mut self, count: usize) -> Result<()> {
        if self.cells.len() < count {
            let (mut totals, mut sizes) = (zeros((count, self.totals.ncols()))?, vec![0; count]);
            for (place, &cell) in self.cells.iter().enumerate() {
                totals.row_mut(cell as usize).assign(&self.totals.index_axis(Axis(0), place));
                sizes[cell as usize] = self.sizes[place];
            }
            (self.cells, self.sizes, self.totals) = ((0..count as u32).collect(), sizes, totals);
        }
        Ok(())
    }
}
