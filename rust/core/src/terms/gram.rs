//! X′WX and X′s in one pass: multiply-adds for dense features, one scatter for each part.

use multiversion::multiversion;
use ndarray::Array2;

use super::lanes::accumulate_columns;
use super::{LANES, Lanes, Matrix, RUN, Tile};
use crate::data::BLOCK;
use crate::parallel::Merge;
use crate::simd::{Strip, VECTOR, Vector, dot};
use crate::transpose::transpose;

/// From this many dense features, a blocked matrix product beats one dot product per pair.
const WIDE: usize = 14;

pub struct Gram {
    /// Row `a` holds the sums of w·xₐ times each dense feature; the last row, those of the score.
    dense: Array2<f64>,
    /// The same sums by cell, for each part in turn and each eight of the rows above.
    by_cell: Vec<Vec<Vector<VECTOR>>>,
    /// Σw·m² by cell, for each part with a multiplier m.
    squares: Vec<Vec<f64>>,
    /// Σw·m·m′ by pair of cells, for each pair of parts.
    pairs: Vec<Vec<f64>>,
    /// Scratch space: w times each dense feature, and then the score.
    weighted: Vec<Strip>,
}

impl Merge for Gram {
    fn merge(&mut self, later: Self) {
        self.dense.merge(later.dense);
        self.by_cell.merge(later.by_cell);
        self.squares.merge(later.squares);
        self.pairs.merge(later.pairs);
    }
}

fn pairs_of_parts(matrix: &Matrix) -> impl Iterator<Item = (usize, usize)> {
    (0..matrix.parts.len()).flat_map(|a| (0..a).map(move |b| (a, b)))
}

fn pair_cells(matrix: &Matrix) -> impl Iterator<Item = usize> {
    pairs_of_parts(matrix).map(|(a, b)| matrix.parts[a].cells * matrix.parts[b].cells)
}

impl Gram {
    pub fn new(matrix: &Matrix) -> Self {
        let dense = matrix.dense_features();
        let vectors = (dense + 1).div_ceil(VECTOR);
        let parts = matrix.parts.iter();
        Self {
            dense: Array2::zeros((dense + 1, dense)),
            by_cell: parts
                .clone()
                .flat_map(|p| vec![vec![Vector::ZERO; p.cells]; vectors])
                .collect(),
            squares: parts.map(|part| vec![0.0; part.cells]).collect(),
            pairs: pair_cells(matrix).map(|cells| vec![0.0; cells]).collect(),
            weighted: vec![Strip::ZERO; (dense + 1).next_multiple_of(LANES)],
        }
    }

    /// Every sum, in a fixed order, so that summaries can travel and be added as plain numbers.
    pub fn sums(&mut self) -> impl Iterator<Item = &mut f64> {
        let by_cell = self.by_cell.iter_mut().flat_map(|cells| Vector::flatten_mut(cells));
        let others = self.squares.iter_mut().chain(&mut self.pairs).flatten();
        self.dense.iter_mut().chain(by_cell).chain(others)
    }

    /// About how many numbers a summary holds.
    pub fn size(matrix: &Matrix) -> usize {
        matrix.features() * matrix.dense_features() + pair_cells(matrix).sum::<usize>()
    }

    pub fn add(&mut self, matrix: &Matrix, tile: &Tile, weight: &[f64], score: &[f64]) {
        add(self, matrix, tile, &weight[..tile.len], &score[..tile.len]);
    }

    /// Σ `weighted[row]` · `feature`
    fn weighted_total(&self, matrix: &Matrix, row: usize, feature: usize) -> f64 {
        match locate(matrix, feature) {
            None if row == self.dense.ncols() => self.dense[[row, feature]],
            None => self.dense[[row.max(feature), row.min(feature)]],
            Some((part, cell)) => {
                let vectors = self.dense.nrows().div_ceil(VECTOR);
                self.by_cell[part * vectors + row / VECTOR][cell][row % VECTOR]
            }
        }
    }

    fn product(&self, matrix: &Matrix, a: usize, b: usize) -> f64 {
        let (high, low) = (a.max(b), a.min(b));
        let (Some((a, a_cell)), Some((b, b_cell))) = (locate(matrix, high), locate(matrix, low))
        else {
            return self.weighted_total(matrix, low, high);
        };
        if a != b {
            self.pairs[a * (a - 1) / 2 + b][a_cell * matrix.parts[b].cells + b_cell]
        } else if a_cell != b_cell {
            0.0
        } else if matrix.parts[a].numbers.is_empty() {
            self.weighted_total(matrix, 0, high)
        } else {
            self.squares[a][a_cell]
        }
    }

    /// Σw
    pub fn weight(&self) -> f64 {
        self.dense[[0, 0]]
    }

    /// X′w
    pub fn totals(&self, matrix: &Matrix) -> Vec<f64> {
        matrix.collapse(|feature| self.weighted_total(matrix, 0, feature))
    }

    /// X′s
    pub fn score(&self, matrix: &Matrix) -> Vec<f64> {
        matrix.collapse(|feature| self.weighted_total(matrix, self.dense.ncols(), feature))
    }

    /// X′WX
    pub fn information(&self, matrix: &Matrix) -> Array2<f64> {
        let mut information = Array2::zeros((matrix.width(), matrix.width()));
        for (i, row_features) in matrix.features_of_column.iter().enumerate() {
            for (j, column_features) in matrix.features_of_column[..=i].iter().enumerate() {
                let mut sum = 0.0;
                for &a in row_features {
                    column_features.iter().for_each(|&b| sum += self.product(matrix, a, b));
                }
                information[[i, j]] = sum;
                information[[j, i]] = sum;
            }
        }
        information
    }
}

/// The part and cell of a feature that is not dense.
fn locate(matrix: &Matrix, feature: usize) -> Option<(usize, usize)> {
    let part = matrix.part_starts.partition_point(|&start| start <= feature).checked_sub(1)?;
    Some((part, feature - matrix.part_starts[part]))
}

/// Adds the lower triangle of the weighted columns' products with the dense features.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add_wide(sums: &mut Array2<f64>, weighted: &[Strip], tile: &Tile) {
    let (mut by_row, mut totals) = ([Lanes::ZERO; 2 * RUN], vec![Lanes::ZERO; tile.dense.len()]);
    for (set, columns) in weighted.as_chunks::<LANES>().0.iter().enumerate() {
        let features = &tile.dense[..tile.dense.len().min((set + 1) * LANES)];
        for first in (0..tile.len).step_by(by_row.len()) {
            transpose(Strip::slices(columns), first, &mut by_row);
            let rows = &by_row[..by_row.len().min(tile.len - first)];
            accumulate_columns(features, first, rows, &mut totals);
        }
        for (lane, mut row) in sums.outer_iter_mut().skip(set * LANES).take(LANES).enumerate() {
            let row = row.as_slice_mut().expect("standard layout");
            row.iter_mut()
                .zip(&totals[..features.len()])
                .for_each(|(sum, total)| *sum += total[lane]);
        }
        totals.fill(Lanes::ZERO);
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn add(gram: &mut Gram, matrix: &Matrix, tile: &Tile, weight: &[f64], score: &[f64]) {
    let (len, dense) = (tile.len, tile.dense.len());
    for (weighted, values) in gram.weighted.iter_mut().zip(&tile.dense) {
        for ((out, x), w) in weighted.iter_mut().zip(&values.0).zip(weight) {
            *out = w * x;
        }
    }
    gram.weighted[dense][..len].copy_from_slice(score);

    if dense >= WIDE {
        add_wide(&mut gram.dense, &gram.weighted, tile);
    } else {
        for a in 0..=dense {
            for b in 0..dense.min(a + 1) {
                gram.dense[[a, b]] += dot(&gram.weighted[a][..len], &tile.dense[b].0);
            }
        }
    }
    if matrix.parts.is_empty() {
        return;
    }

    let vectors = &gram.weighted.as_chunks::<VECTOR>().0[..(dense + 1).div_ceil(VECTOR)];
    let mut by_row = [Vector::ZERO; RUN];
    for (vector, columns) in vectors.iter().enumerate() {
        for first in (0..len).step_by(RUN) {
            transpose(Strip::slices(columns), first, &mut by_row);
            for part in 0..matrix.parts.len() {
                let table = &mut gram.by_cell[part * vectors.len() + vector][..];
                let rows =
                    tile.cells[part][first..len].iter().zip(&tile.multipliers[part][first..]);
                for (row, (&cell, &multiplier)) in by_row.iter().zip(rows) {
                    table[cell as usize].add_scaled(multiplier, row);
                }
            }
        }
    }
    for (index, part) in matrix.parts.iter().enumerate() {
        if !part.numbers.is_empty() {
            let rows = tile.cells[index].iter().zip(&tile.multipliers[index].0);
            for (w, (&cell, m)) in weight.iter().zip(rows) {
                gram.squares[index][cell as usize] += w * m * m;
            }
        }
    }
    let (mut slots, mut values) = ([0; BLOCK], Strip::ZERO);
    for ((a, b), table) in pairs_of_parts(matrix).zip(&mut gram.pairs) {
        let (stride, table) = (matrix.parts[b].cells as u32, &mut table[..]);
        for ((slot, a), b) in slots.iter_mut().zip(&tile.cells[a]).zip(&tile.cells[b]) {
            *slot = a * stride + b;
        }
        let multipliers = tile.multipliers[a].iter().zip(&tile.multipliers[b].0);
        for ((value, w), (a, b)) in values.iter_mut().zip(weight).zip(multipliers) {
            *value = w * a * b;
        }
        slots[..len].iter().zip(&values.0).for_each(|(&slot, value)| table[slot as usize] += value);
    }
}

#[cfg(test)]
mod tests {
    use ndarray::{Array1, Axis};

    use crate::data::Rows;
    use crate::parallel::Executor;
    use crate::solve::condition_weighted;
    use crate::test_data::{assert_close, column, noise, terms_and_matrix};

    /// With few numbers the products are dot products, and with many a blocked matrix product.
    #[test]
    fn the_sums_are_products_of_the_written_out_matrix() {
        for (numbers, rows) in [(1, 700), (3, 1_001), (20, 777)] {
            let (terms, x) = terms_and_matrix(rows, numbers);
            let w = Array1::from(noise(rows, 99)) + 1.5;
            let picked: Vec<usize> = (0..rows).filter(|row| row % 7 != 3).collect();
            let own = Rows::Picked(picked.iter().map(|&row| row as u32).collect());
            let executor = Executor::uninterruptible(2);
            let found = condition_weighted(&terms, &own, &column(w.to_vec()), executor).unwrap();

            let x = x.select(Axis(0), &picked).dot(&found.matrix.basis.transform(&terms));
            let weighted = &x.t() * &w.select(Axis(0), &picked);
            assert_close(found.gram.information(&found.matrix), weighted.dot(&x), 1e-9);
            assert_close(found.gram.score(&found.matrix), weighted.sum_axis(Axis(1)), 1e-9);
        }
    }
}
