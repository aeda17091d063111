use std::ops::Range;

use arrow_buffer::ScalarBuffer;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Rows handled at once: a block of a dozen columns stays in the first-level cache.
pub const BLOCK: usize = 256;

/// The rows of an analysis. A domain is a list of rows, never a copy of the columns.
#[derive(Clone, Debug)]
pub enum Rows {
    All(usize),
    /// Row numbers in increasing order.
    Picked(ScalarBuffer<u32>),
}

/// At most [`BLOCK`] rows, in increasing order.
#[derive(Clone, Copy, Debug)]
pub enum Block<'a> {
    Run { start: usize, len: usize },
    Picked(&'a [u32]),
}

impl Rows {
    pub fn len(&self) -> usize {
        match self {
            Rows::All(count) => *count,
            Rows::Picked(rows) => rows.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, position: usize) -> usize {
        match self {
            Rows::All(_) => position,
            Rows::Picked(rows) => rows[position] as usize,
        }
    }

    pub fn blocks(&self, positions: Range<usize>) -> impl Iterator<Item = Block<'_>> {
        let end = positions.end;
        positions.step_by(BLOCK).map(move |start| {
            let len = BLOCK.min(end - start);
            match self {
                Rows::All(_) => Block::Run { start, len },
                Rows::Picked(rows) => Block::of(&rows[start..start + len]),
            }
        })
    }

    /// Those of these rows that are in `block`, which is a run or one of their own blocks.
    pub fn within<'a>(&'a self, block: Block<'a>) -> Option<Block<'a>> {
        let (Rows::Picked(rows), Block::Run { start, len }) = (self, block) else {
            return Some(block);
        };
        let later = &rows[rows.partition_point(|&row| (row as usize) < start)..];
        let count =
            later[..len.min(later.len())].partition_point(|&row| (row as usize) < start + len);
        (count > 0).then(|| Block::of(&later[..count]))
    }

    pub fn all_blocks(&self) -> impl Iterator<Item = Block<'_>> {
        self.blocks(0..self.len())
    }

    /// Evenly spaced rows: all of them, or between `count` and twice as many.
    pub fn thinned(&self, count: usize) -> Rows {
        let stride = self.len() / count;
        if stride <= 1 {
            return self.clone();
        }
        Rows::Picked((0..self.len()).step_by(stride).map(|k| self.get(k) as u32).collect())
    }

    /// A simple random sample of about `count` rows, the same every time.
    pub fn scattered(&self, count: usize) -> Rows {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut rows =
            Vec::from_iter((0..count).map(|_| self.get(random.random_range(0..self.len())) as u32));
        rows.sort_unstable();
        rows.dedup();
        Rows::Picked(rows.into())
    }

    /// Sorts the rows into `count` buckets, keeping their order within each.
    pub fn bucketed(&self, count: usize, bucket_of_row: impl Fn(usize) -> usize) -> Buckets {
        let mut starts = vec![0; count + 1];
        for block in self.all_blocks() {
            block.for_each(|_, row| starts[bucket_of_row(row) + 1] += 1);
        }
        (0..count).for_each(|bucket| starts[bucket + 1] += starts[bucket]);
        let (mut next, mut rows) = (starts.clone(), vec![0; self.len()]);
        for block in self.all_blocks() {
            block.for_each(|_, row| {
                let position = &mut next[bucket_of_row(row)];
                rows[*position] = row as u32;
                *position += 1;
            });
        }
        Buckets { starts, rows: rows.into() }
    }
}

pub struct Buckets {
    pub starts: Vec<usize>,
    pub rows: ScalarBuffer<u32>,
}

impl Buckets {
    pub fn get(&self, bucket: usize) -> Rows {
        let start = self.starts[bucket];
        Rows::Picked(self.rows.slice(start, self.starts[bucket + 1] - start))
    }
}

impl<'a> Block<'a> {
    pub(super) fn of(rows: &'a [u32]) -> Self {
        let (first, last) = (rows[0] as usize, rows[rows.len() - 1] as usize);
        if last - first + 1 == rows.len() {
            Block::Run { start: first, len: rows.len() }
        } else {
            Block::Picked(rows)
        }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        match self {
            Block::Run { len, .. } => len,
            Block::Picked(rows) => rows.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub fn row(self, position: usize) -> usize {
        match self {
            Block::Run { start, .. } => start + position,
            Block::Picked(rows) => rows[position] as usize,
        }
    }

    /// Visits each row with its position in the block.
    #[inline(always)]
    pub fn for_each(self, mut visit: impl FnMut(usize, usize)) {
        match self {
            Block::Run { start, len } => (0..len).for_each(|k| visit(k, start + k)),
            Block::Picked(rows) => {
                rows.iter().enumerate().for_each(|(k, &row)| visit(k, row as usize));
            }
        }
    }

    /// Converts this block's entries of `values`, whose first entry is that of row `origin`.
    #[inline(always)]
    pub fn gather<T: Copy, U>(
        self,
        values: &[T],
        origin: usize,
        out: &mut [U],
        convert: impl Fn(T) -> U,
    ) {
        match self {
            Block::Run { start, len } => {
                for (out, &value) in out.iter_mut().zip(&values[start - origin..][..len]) {
                    *out = convert(value);
                }
            }
            Block::Picked(rows) => {
                for (out, &row) in out.iter_mut().zip(rows) {
                    *out = convert(values[row as usize - origin]);
                }
            }
        }
    }

    /// The rows before `row`, and the rest.
    pub(super) fn split_before(self, row: usize) -> (Self, Self) {
        match self {
            Block::Run { start, len } => {
                let head = len.min(row - start);
                (
                    Block::Run { start, len: head },
                    Block::Run { start: start + head, len: len - head },
                )
            }
            Block::Picked(rows) => {
                let (head, tail) = rows.split_at(rows.partition_point(|&r| (r as usize) < row));
                (Block::Picked(head), Block::Picked(tail))
            }
        }
    }
}
