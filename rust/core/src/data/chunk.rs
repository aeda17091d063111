//! One Arrow array of a column, with its type looked up once.

use arrow_array::cast::AsArray;
use arrow_array::{Array, StringViewArray};
use arrow_buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow_schema::DataType;

use super::{BLOCK, Block, Column};
use crate::simd::{Vector, prefetch_ahead};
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
    ($($kind:ty),* => |$x:ident| $key:expr) => {$(
        impl Number for $kind {
            #[inline(always)]
            fn value(self) -> f64 {
                self as f64
            }

            #[inline(always)]
            fn key(self) -> u64 {
                let $x = self;
                $key
            }
        }
    )*};
}

impl_number!(u8, u16, u32, u64 => |x| x as u64);
impl_number!(i8, i16, i32, i64 => |x| (x as i64 as u64) ^ (1 << 63));
impl_number!(f32, f64 => |x| {
    // Adding zero makes -0.0 the same label as 0.0.
    let bits = (x.value() + 0.0).to_bits();
    let key = if bits >> 63 == 1 { !bits } else { bits | 1 << 63 };
    if x.is_nan() { Column::MISSING_KEY } else { key }
});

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

fn read_flags<T: Reading>(flags: &BooleanBuffer, origin: usize, block: Block, out: &mut [T]) {
    block.for_each(|k, row| out[k] = T::of(u8::from(flags.value(row - origin))));
}

fn mark_nulls<T: Reading>(nulls: &NullBuffer, origin: usize, block: Block, out: &mut [T]) {
    block.for_each(|k, row| {
        out[k] = [T::MISSING, out[k]][usize::from(nulls.is_valid(row - origin))]
    });
}
