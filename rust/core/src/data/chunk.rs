//! One Arrow array of a column, with its type looked up once.

use arrow_array::cast::AsArray;
use arrow_array::{Array, StringViewArray};
use arrow_buffer::bit_chunk_iterator::BitChunks;
use arrow_buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow_schema::DataType;
use multiversion::multiversion;

use super::{BLOCK, Block, Column};
use crate::simd::{Strip, Vector, dot_by, prefetch_ahead};
use crate::transpose::transpose;
use crate::{Error, Result};

#[derive(Debug)]
pub(super) struct Chunk {
    /// The column's rows that it holds.
    pub rows: std::ops::Range<usize>,
    values: Values,
    nulls: Option<NullBuffer>,
}

/// Declares [`Values`] and everything that has an arm for each type of number.
macro_rules! numeric_types {
    ($($name:ident $arrow:ident $kind:ty),*) => {
        #[derive(Debug)]
        enum Values {
            $($name(ScalarBuffer<$kind>),)*
            Flags(BooleanBuffer),
            Text(StringViewArray),
        }

        /// One whole block of several columns of one type, where it lies.
        pub enum Alike<'a, const N: usize> {
            $($name([&'a [$kind]; N]),)*
        }

        impl<'a, const N: usize> Alike<'a, N> {
            /// `None` if the block is short, or has gaps or nulls, or if the types differ.
            pub fn of(columns: [&'a Column; N], block: Block) -> Option<Self> {
                let Block::Run { start, len: BLOCK } = block else { return None };
                let chunks = columns.map(|column| column.chunk_of(start));
                match chunks[0].values {
                    $(Values::$name(_) => {
                        let mut slices: [&[$kind]; N] = [&[]; N];
                        for (slice, chunk) in slices.iter_mut().zip(chunks) {
                            let (Values::$name(values), None) = (&chunk.values, &chunk.nulls) else {
                                return None;
                            };
                            *slice = values[start - chunk.rows.start..].get(..BLOCK)?;
                        }
                        Some(Alike::$name(slices))
                    })*
                    _ => None,
                }
            }

            /// Writes the rows from `first`, and starts loading the same ones of the next block.
            pub fn rows<const ROWS: usize>(&self, first: usize, out: &mut [Vector<N>; ROWS]) {
                match *self {
                    $(Alike::$name(slices) => {
                        slices.iter().for_each(|slice| prefetch_ahead(&slice[..ROWS], first + BLOCK));
                        transpose(slices, first, out);
                    })*
                }
            }

            /// Each column's dot product with `values`.
            pub fn dots(&self, values: &Strip) -> Vector<N> {
                match *self {
                    $(Alike::$name(slices) => Vector(slices.map(|slice| dot_with(slice, values))),)*
                }
            }
        }

        impl Values {
            fn of(array: &dyn Array) -> Result<Self> {
                Ok(match array.data_type() {
                    $(DataType::$name => Values::$name(
                        array.as_primitive::<arrow_array::types::$arrow>().values().clone(),
                    ),)*
                    DataType::Boolean => Values::Flags(array.as_boolean().values().clone()),
                    DataType::Utf8View => Values::Text(array.as_string_view().clone()),
                    other => return Err(Error::Invalid(format!("unsupported type {other}"))),
                })
            }

            #[inline(always)]
            fn read<T: Reading>(&self, origin: usize, block: Block, out: &mut [T]) {
                match self {
                    $(Values::$name(values) => read_numbers(values, origin, block, out),)*
                    Values::Flags(flags) => read_flags(flags, origin, block, out),
                    Values::Text(_) => unreachable!("text is read only by its coder"),
                }
            }
        }
    };
}

numeric_types!(
    Float64 Float64Type f64, Float32 Float32Type f32, Int64 Int64Type i64, Int32 Int32Type i32,
    Int16 Int16Type i16, Int8 Int8Type i8, UInt64 UInt64Type u64, UInt32 UInt32Type u32,
    UInt16 UInt16Type u16, UInt8 UInt8Type u8
);

/// A stored number.
pub trait Number: Copy {
    fn value(self) -> f64;
    /// An integer that sorts as the number does.
    fn key(self) -> u64;
}

macro_rules! impl_number {
    ($($kind:ty),* => |$x:ident| $value:expr, $key:expr) => {$(
        impl Number for $kind {
            #[inline(always)]
            fn value(self) -> f64 {
                let $x = self;
                $value
            }

            #[inline(always)]
            fn key(self) -> u64 {
                let $x = self;
                $key
            }
        }
    )*};
}

impl_number!(u8, u16, u32, u64 => |x| x as f64, x as u64);
impl_number!(i8, i16, i32 => |x| f64::from(x), i64::from(x).key());
impl_number!(i64 => |x| float_by_halves(x), (x as u64) ^ (1 << 63));
impl_number!(f32, f64 => |x| x as f64, {
    // Adding zero makes -0.0 the same label as 0.0.
    let bits = (x.value() + 0.0).to_bits();
    let key = if bits >> 63 == 1 { !bits } else { bits | 1 << 63 };
    if x.is_nan() { Column::MISSING_KEY } else { key }
});

/// `x as f64` in steps that AVX2 has. Each half becomes the mantissa of a power of two, and the
/// powers are then subtracted.
#[inline(always)]
fn float_by_halves(x: i64) -> f64 {
    let [high_power, low_power, sign] = [84, 52, 63].map(|power| (1u128 << power) as f64);
    let high = f64::from_bits(high_power.to_bits() | x.key() >> 32);
    let low = f64::from_bits(low_power.to_bits() | u64::from(x as u32));
    high - (high_power + sign + low_power) + low
}

/// What numbers are read as: floats for arithmetic, or keys for labels.
pub(super) trait Reading: Copy {
    const MISSING: Self;
    fn of(number: impl Number) -> Self;
}

impl Reading for f64 {
    const MISSING: f64 = f64::NAN;

    #[inline(always)]
    fn of(number: impl Number) -> f64 {
        number.value()
    }
}

impl Reading for u64 {
    const MISSING: u64 = Column::MISSING_KEY;

    #[inline(always)]
    fn of(number: impl Number) -> u64 {
        number.key()
    }
}

impl Chunk {
    pub fn new(array: &dyn Array, start: usize) -> Result<Self> {
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        Ok(Self { rows: start..start + array.len(), values: Values::of(array)?, nulls })
    }

    pub fn text(&self) -> Option<&StringViewArray> {
        if let Values::Text(text) = &self.values { Some(text) } else { None }
    }

    pub fn is_always_finite(&self) -> bool {
        self.nulls.is_none() && !matches!(self.values, Values::Float64(_) | Values::Float32(_))
    }

    pub fn rows_with_largest_integer(&self) -> Vec<usize> {
        fn places<T: PartialEq>(values: &[T], largest: T) -> Vec<usize> {
            let candidates = if values.contains(&largest) { values.len() } else { 0 };
            (0..candidates).filter(|&place| values[place] == largest).collect()
        }
        let found = match &self.values {
            Values::Int64(values) => places(values, i64::MAX),
            Values::UInt64(values) => places(values, u64::MAX),
            _ => Vec::new(),
        };
        let is_valid = |&place: &usize| self.nulls.as_ref().is_none_or(|n| n.is_valid(place));
        found.into_iter().filter(is_valid).map(|place| self.rows.start + place).collect()
    }

    /// The block must lie inside the chunk.
    #[inline(always)]
    pub fn read<T: Reading>(&self, block: Block, out: &mut [T]) {
        self.values.read(self.rows.start, block, out);
        if let Some(nulls) = &self.nulls {
            mark_nulls(nulls, self.rows.start, block, out);
        }
    }
}

#[inline(always)]
fn read_numbers<T: Reading>(values: &[impl Number], origin: usize, block: Block, out: &mut [T]) {
    // A pass reads too many columns in turn for the processor to see what comes next.
    if let Block::Run { start, len } = block {
        prefetch_ahead(&values[start - origin..][..len], BLOCK);
    }
    block.gather(values, origin, out, T::of);
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl+fma", "x86_64+avx2+fma"))]
fn dot_with<T: Number>(block: &[T], values: &Strip) -> f64 {
    prefetch_ahead(block, BLOCK);
    dot_by(&block[..BLOCK], &values.0, T::value)
}

#[inline(always)]
fn read_flags<T: Reading>(flags: &BooleanBuffer, origin: usize, block: Block, out: &mut [T]) {
    let (no, yes) = (T::of(0u8), T::of(1u8));
    for_each_bit(flags, origin, block, out, |out, is_set| *out = if is_set { yes } else { no });
}

#[inline(always)]
fn mark_nulls<T: Reading>(nulls: &NullBuffer, origin: usize, block: Block, out: &mut [T]) {
    for_each_bit(nulls.inner(), origin, block, out, |out, is_valid| {
        *out = std::hint::select_unpredictable(is_valid, *out, T::MISSING)
    });
}

/// A run of rows is read a word at a time, which the compiler can vectorise.
#[inline(always)]
pub(super) fn for_each_bit<T>(
    bits: &BooleanBuffer,
    origin: usize,
    block: Block,
    out: &mut [T],
    visit: impl Fn(&mut T, bool),
) {
    let (bytes, offset) = (bits.values(), bits.offset());
    match block {
        Block::Run { start, len } => {
            let words = BitChunks::new(bytes, offset + start - origin, len);
            for (out, word) in out[..len].chunks_mut(64).zip(words.iter_padded()) {
                for (k, out) in out.iter_mut().enumerate() {
                    visit(out, word >> (k % 64) & 1 == 1);
                }
            }
        }
        Block::Picked(rows) => {
            for (out, &row) in out.iter_mut().zip(rows) {
                let bit = offset + row as usize - origin;
                visit(out, bytes[bit / 8] >> (bit % 8) & 1 == 1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_round_as_a_cast_does() {
        let spread = (0..20_000).map(|k: i64| k.wrapping_mul(0x1234_5678_9ABC_DEF1) >> (k % 64));
        for x in spread.chain([i64::MIN, i64::MAX, (1 << 53) + 1, -1, 0]) {
            assert_eq!(x.value().to_bits(), (x as f64).to_bits());
        }
    }
}
