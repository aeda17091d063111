//! Labels to integer codes, in the labels' sorted order.

use std::hash::Hash;

use arrow_array::Array;
use arrow_buffer::ScalarBuffer;
use foldhash::HashMap;

use super::chunk::for_each_bit;
use super::{BLOCK, Block, Column, Rows, direct};
use crate::Result;
use crate::parallel::{Executor, SEGMENT};
use crate::simd::are_alike;

/// A code for every row. Codes from `count` up mean missing.
#[derive(Clone, Debug)]
pub struct Codes {
    pub values: ScalarBuffer<u32>,
    pub count: usize,
}

impl Codes {
    pub const MISSING: u32 = u32::MAX;

    #[inline(always)]
    pub fn read(&self, block: Block, out: &mut [u32]) {
        block.gather(&self.values, 0, out, |code| code);
    }

    /// The number of `rows` with each code.
    pub fn tally(&self, rows: &Rows, executor: Executor) -> Result<Vec<usize>> {
        executor.summarise(rows, self.count, |blocks| {
            let (mut counts, mut codes) = (vec![0; self.count], [0; BLOCK]);
            for block in blocks {
                self.read(block, &mut codes);
                let codes = &codes[..block.len()];
                // Files are often sorted by group, and adding to one count waits on memory.
                let (codes, each) =
                    if are_alike(codes) { (&codes[..1], codes.len()) } else { (codes, 1) };
                for &code in codes {
                    if let Some(count) = counts.get_mut(code as usize) {
                        *count += each;
                    }
                }
            }
            counts
        })
    }
}

pub struct Coding {
    pub codes: Vec<u32>,
    /// For each code, the first row that has it.
    pub examples: Vec<u32>,
    pub has_missing: bool,
}

pub fn encode(column: &Column, executor: Executor) -> Result<Coding> {
    if column.is_text() {
        return encode_segments(column.len(), executor, |blocks| text_levels(column, blocks));
    }
    let mut coding = match direct::encode(column, executor)? {
        Some(coding) => coding,
        None => encode_keys(column.len(), executor, |block, keys| column.read_keys(block, keys))?,
    };
    if coding.has_missing {
        code_largest_integer(column, &mut coding);
    }
    Ok(coding)
}

/// The largest 64-bit integer shares its key with null, and so has been coded as missing.
fn code_largest_integer(column: &Column, coding: &mut Coding) {
    let rows = column.rows_with_largest_integer();
    if let Some(&first) = rows.first() {
        rows.iter().for_each(|&row| coding.codes[row] = coding.examples.len() as u32);
        coding.examples.push(first as u32);
        coding.has_missing = coding.codes.contains(&Codes::MISSING);
    }
}

/// Codes for the pairs that occur, sorted by `outer` and then by `inner`.
pub fn combine(outer: &Codes, inner: &Codes, executor: Executor) -> Result<Coding> {
    if let Some(coding) = direct::combine(outer, inner, executor)? {
        return Ok(coding);
    }
    encode_keys(outer.values.len(), executor, |block, keys| {
        block.for_each(|k, row| {
            let (a, b) = (outer.values[row], inner.values[row]);
            let missing = a.max(b) == Codes::MISSING;
            let key = u64::from(a) * inner.count as u64 + u64::from(b);
            keys[k] = if missing { Column::MISSING_KEY } else { key };
        });
    })
}

/// The labels of one segment, numbered as they first appear.
struct Levels<K> {
    keys: Vec<(K, u32)>,
    has_missing: bool,
}

impl<K> Levels<K> {
    fn new() -> Self {
        Self { keys: Vec::new(), has_missing: false }
    }

    #[cold]
    fn add(&mut self, key: K, row: usize) -> u32 {
        self.keys.push((key, row as u32));
        (self.keys.len() - 1) as u32
    }

    #[inline(always)]
    fn missing(&mut self) -> u32 {
        self.has_missing = true;
        Codes::MISSING
    }
}

const UNSEEN: u32 = Codes::MISSING - 1;

/// A hash map behind a direct-mapped cache, which answers nearly every row without a probe.
struct Dictionary<K, const BITS: u32> {
    recent: Vec<(K, u32)>,
    all: HashMap<K, u32>,
}

impl<K: Copy + Eq + Hash, const BITS: u32> Dictionary<K, BITS> {
    /// `unused` is a key that never gets a code.
    fn new(unused: K) -> Self {
        Self { recent: vec![(unused, UNSEEN); 1 << BITS], all: HashMap::default() }
    }

    #[inline(always)]
    fn slot(&self, hash: u64) -> usize {
        // The low bits pass through, so that consecutive identifiers never collide.
        let mixed = ((hash >> BITS) ^ (hash >> 44)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (hash.wrapping_add(mixed >> (64 - BITS)) % (1 << BITS)) as usize
    }

    /// The key's code if the cache has it, and otherwise [`UNSEEN`].
    #[inline(always)]
    fn recall(&self, key: K, hash: u64) -> u32 {
        let (cached, code) = self.recent[self.slot(hash)];
        if cached == key { code } else { UNSEEN }
    }

    #[inline(always)]
    fn code(&mut self, key: K, hash: u64, add: impl FnOnce() -> u32) -> u32 {
        let slot = self.slot(hash);
        if self.recent[slot].0 != key {
            self.recent[slot] = (key, *self.all.entry(key).or_insert_with(add));
        }
        self.recent[slot].1
    }
}

type Blocks<'a, 'b> = &'a mut dyn Iterator<Item = (Block<'b>, &'b mut [u32])>;

fn text_levels<'a>(column: &'a Column, blocks: Blocks) -> Levels<&'a [u8]> {
    /// Arrow keeps text up to this long inside its 16-byte view, which is then the whole key.
    const INLINE_BYTES: usize = 12;
    let fold = |view: u128| (view as u64).rotate_left(29) ^ (view >> 64) as u64;
    let mut levels = Levels::new();
    let (mut short, mut long) = (Dictionary::<_, 10>::new(u128::MAX), HashMap::default());
    let mut last_origin = 0;
    for (block, codes) in blocks {
        column.for_each_chunk(block, codes, |chunk, block, codes| {
            let (text, origin) = (chunk.text().expect("every chunk is text"), chunk.rows.start);
            // Longer text read from a dictionary repeats its views too, but only within a chunk.
            if std::mem::replace(&mut last_origin, origin) != origin && !long.is_empty() {
                short.recent.fill((u128::MAX, UNSEEN));
            }
            let views = &text.views()[..];
            block.gather(views, origin, codes, |view| short.recall(view, fold(view)));
            if let Some(nulls) = text.nulls() {
                for_each_bit(nulls.inner(), origin, block, codes, |code, is_valid| {
                    *code = if is_valid { *code } else { Codes::MISSING }
                });
                levels.has_missing |= codes.contains(&Codes::MISSING);
            }
            if !codes.contains(&UNSEEN) {
                return;
            }
            for (k, code) in codes.iter_mut().enumerate().filter(|(_, code)| **code == UNSEEN) {
                let (row, place) = (block.row(k), block.row(k) - origin);
                let (view, bytes) = (views[place], text.value(place).as_bytes());
                if bytes.len() <= INLINE_BYTES {
                    *code = short.code(view, fold(view), || levels.add(bytes, row));
                } else {
                    *code = *long.entry(bytes).or_insert_with(|| levels.add(bytes, row));
                    let slot = short.slot(fold(view));
                    short.recent[slot] = (view, *code);
                }
            }
        });
    }
    levels
}

fn encode_keys(
    len: usize,
    executor: Executor,
    read: impl Fn(Block, &mut [u64]) + Sync,
) -> Result<Coding> {
    encode_segments(len, executor, |blocks| {
        let (mut levels, mut keys) = (Levels::new(), [0; BLOCK]);
        let mut dictionary = Dictionary::<_, 14>::new(Column::MISSING_KEY);
        for (block, codes) in blocks {
            read(block, &mut keys);
            codes
                .iter_mut()
                .zip(&keys)
                .for_each(|(code, &key)| *code = dictionary.recall(key, key));
            for (k, (code, &key)) in
                codes.iter_mut().zip(&keys).enumerate().filter(|(_, (code, _))| **code == UNSEEN)
            {
                *code = if key == Column::MISSING_KEY {
                    levels.missing()
                } else {
                    dictionary.code(key, key, || levels.add(key, block.row(k)))
                };
            }
        }
        levels
    })
}

/// Codes each segment on its own, then renumbers them all by the sorted union of their labels.
fn encode_segments<K: Ord + Copy + Send + Sync>(
    len: usize,
    executor: Executor,
    code_segment: impl Fn(Blocks) -> Levels<K> + Sync,
) -> Result<Coding> {
    // Every segment has to learn every label, so they are few. Their bounds cannot alter a code.
    let length = len.div_ceil(executor.threads()).next_multiple_of(BLOCK).max(SEGMENT);
    let (rows, mut codes) = (Rows::All(len), vec![0; len]);
    let segments = executor.map(codes.chunks_mut(length).enumerate(), |(segment, codes)| {
        let blocks = rows.blocks(segment * length..segment * length + codes.len());
        code_segment(&mut blocks.zip(codes.chunks_mut(BLOCK)))
    })?;

    let mut labels = Vec::new();
    for (segment, levels) in segments.iter().enumerate() {
        let keys = levels.keys.iter().enumerate();
        labels.extend(keys.map(|(code, &(key, row))| (key, row, segment as u32, code as u32)));
    }
    labels.sort_unstable_by_key(|&(key, row, ..)| (key, row));
    let mut ranks: Vec<_> = segments.iter().map(|levels| vec![0; levels.keys.len()]).collect();
    let mut examples = Vec::new();
    for same in labels.chunk_by(|a, b| a.0 == b.0) {
        for &(.., segment, code) in same {
            ranks[segment as usize][code as usize] = examples.len() as u32;
        }
        examples.push(same[0].1);
    }
    executor.map(codes.chunks_mut(length).zip(&ranks), |(codes, ranks)| renumber(codes, ranks))?;
    Ok(Coding { codes, examples, has_missing: segments.iter().any(|levels| levels.has_missing) })
}

pub(crate) fn renumber(codes: &mut [u32], ranks: &[u32]) {
    for code in codes {
        *code = ranks.get(*code as usize).copied().unwrap_or(Codes::MISSING);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::StringViewArray;

    use super::*;

    #[test]
    fn text_is_coded_in_sorted_order() {
        let long = "a label too long to sit in its view";
        let text = StringViewArray::from(vec![Some("b"), None, Some(long), Some("b"), Some("")]);
        let column = Column::new(vec![Arc::new(text)]).unwrap();
        let coding = encode(&column, Executor::uninterruptible(1)).unwrap();
        assert_eq!(coding.codes, [2, Codes::MISSING, 1, 2, 0]);
        assert_eq!(coding.examples, [4, 2, 0]);
        assert!(coding.has_missing);
    }

    #[test]
    fn equal_views_in_two_chunks_can_be_different_text() {
        let chunks = ["the same start, then a", "the same start, then b"];
        let chunks = chunks.map(|text| Arc::new(StringViewArray::from(vec![text])) as _);
        let coding = encode(&Column::new(chunks.into()).unwrap(), Executor::uninterruptible(1));
        assert_eq!(coding.unwrap().codes, [0, 1]);
    }

    #[test]
    fn numbers_are_coded_alike_across_segments() {
        let labels = [2.5, -1.0, 0.0, -0.0, f64::NAN];
        let column = Column::from((0..100_000).map(|row| labels[row % 5]).collect::<Vec<_>>());
        let coding = encode(&column, Executor::uninterruptible(3)).unwrap();
        assert!(coding.codes.chunks(5).all(|codes| codes == [2, 0, 1, 1, Codes::MISSING]));
    }
}
