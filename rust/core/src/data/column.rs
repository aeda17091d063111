use std::sync::Arc;

use arrow_array::{Array, ArrayRef, Float64Array};
use multiversion::multiversion;

use super::chunk::Chunk;
use super::{BLOCK, Block, Rows};
use crate::Result;

/// A column of numbers, Booleans or text, borrowed in the chunks that it came in.
#[derive(Clone, Debug)]
pub struct Column {
    chunks: Arc<[Chunk]>,
}

impl Column {
    pub(super) const MISSING_KEY: u64 = u64::MAX;

    pub fn new(arrays: Vec<ArrayRef>) -> Result<Self> {
        let mut chunks: Vec<Chunk> = Vec::new();
        for array in arrays.iter().filter(|array| !array.is_empty()) {
            chunks.push(Chunk::new(array.as_ref(), chunks.last().map_or(0, |last| last.rows.end))?);
        }
        Ok(Self { chunks: chunks.into() })
    }

    pub fn len(&self) -> usize {
        self.chunks.last().map_or(0, |last| last.rows.end)
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub(super) fn is_text(&self) -> bool {
        self.chunks.iter().any(|chunk| chunk.text().is_some())
    }

    /// Whether the type rules out null, NaN and infinity.
    pub fn is_always_finite(&self) -> bool {
        self.chunks.iter().all(Chunk::is_always_finite)
    }

    pub(super) fn rows_with_largest_integer(&self) -> Vec<usize> {
        self.chunks.iter().flat_map(Chunk::rows_with_largest_integer).collect()
    }

    pub(super) fn chunk_of(&self, row: usize) -> &Chunk {
        &self.chunks[self.chunks.partition_point(|chunk| chunk.rows.end <= row)]
    }

    /// Visits each chunk that `block` touches, with its part of `block` and of `out`.
    #[inline(always)]
    pub(super) fn for_each_chunk<'a, T>(
        &'a self,
        mut block: Block,
        mut out: &mut [T],
        mut visit: impl FnMut(&'a Chunk, Block, &mut [T]),
    ) {
        while !block.is_empty() {
            let chunk = self.chunk_of(block.row(0));
            let (head, tail) = block.split_before(chunk.rows.end);
            let (head_out, tail_out) = out.split_at_mut(head.len());
            visit(chunk, head, head_out);
            (block, out) = (tail, tail_out);
        }
    }

    /// Writes the block's values to the start of `out`, with NaN for null.
    pub fn read(&self, block: Block, out: &mut [f64]) {
        self.for_each_chunk(block, out, read_values);
    }

    /// A copy of the values in `rows`.
    pub fn at(&self, rows: &Rows) -> Vec<f64> {
        let mut values = vec![0.0; rows.len()];
        rows.all_blocks()
            .zip(values.chunks_mut(BLOCK))
            .for_each(|(block, out)| self.read(block, out));
        values
    }

    /// Like [`Column::read`], for integers that identify and order the values.
    pub(super) fn read_keys(&self, block: Block, out: &mut [u64]) {
        self.for_each_chunk(block, out, Chunk::read);
    }
}

impl From<Vec<f64>> for Column {
    fn from(values: Vec<f64>) -> Self {
        Self::new(vec![Arc::new(Float64Array::from(values))]).expect("floats are supported")
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn read_values(chunk: &Chunk, block: Block, out: &mut [f64]) {
    chunk.read(block, out);
}

#[cfg(test)]
mod tests {
    use arrow_array::Int32Array;

    use super::*;

    #[test]
    fn reads_across_chunks_with_nulls() {
        let chunks = [vec![Some(1), None], vec![], vec![Some(3), Some(4)]];
        let chunks = chunks.map(|values| Arc::new(Int32Array::from(values)) as ArrayRef);
        let column = Column::new(chunks.to_vec()).unwrap();
        let mut out = [0.0; 3];
        column.read(Block::Run { start: 1, len: 3 }, &mut out);
        assert!(out[0].is_nan() && out[1..] == [3.0, 4.0]);
        column.read(Block::Picked(&[0, 3]), &mut out);
        assert_eq!(out[..2], [1.0, 4.0]);
    }
}
