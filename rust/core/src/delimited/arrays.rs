//! Joining the pieces of a column into one Arrow array.

use std::sync::Arc;

use arrow_array::builder::StringViewBuilder;
use arrow_array::types::{Float64Type, Int8Type, Int16Type, Int32Type, Int64Type};
use arrow_array::{ArrayRef, ArrowPrimitiveType, PrimitiveArray};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use multiversion::multiversion;

use super::evidence::{Kind, NO_INTEGER};
use super::numbers::NO_SMALL_INTEGER;
use super::piece::{Values, widened};
use super::records::as_bits;

/// Integers get the narrowest type that holds them, which keeps a spool small.
pub(super) fn join(pieces: &[&Values], kind: Kind, rows: usize) -> ArrayRef {
    match kind {
        Kind::Text => texts(pieces, rows),
        Kind::Float => {
            let mut values = Vec::with_capacity(rows);
            for piece in pieces {
                let Values::Floats(own) = piece else { unreachable!() };
                values.extend_from_slice(own);
            }
            array::<_, Float64Type>(&values, f64::is_nan, |value| value)
        }
        Kind::Integer if pieces.iter().any(|piece| matches!(piece, Values::Integers(_))) => {
            integers(pieces, rows)
        }
        Kind::Integer => small_integers(pieces, rows),
    }
}

fn integers(pieces: &[&Values], rows: usize) -> ArrayRef {
    let mut values = Vec::with_capacity(rows);
    for piece in pieces {
        match piece {
            Values::Integers(own) => values.extend_from_slice(own),
            Values::SmallIntegers(own) => values.extend(own.iter().copied().map(widened)),
            _ => unreachable!(),
        }
    }
    array::<_, Int64Type>(&values, |value| value == NO_INTEGER, |value| value)
}

#[multiversion(targets("x86_64+avx2"))]
fn small_integers(pieces: &[&Values], rows: usize) -> ArrayRef {
    let mut values = Vec::with_capacity(rows);
    for piece in pieces {
        let Values::SmallIntegers(own) = piece else { unreachable!() };
        values.extend_from_slice(own);
    }
    let is_null = |value: i32| value == NO_SMALL_INTEGER;
    // The mark of null stays negative, so it is never the largest.
    let largest = values.iter().fold(0, |largest, value| value.wrapping_abs().max(largest));
    if largest <= i8::MAX.into() {
        array::<_, Int8Type>(&values, is_null, |value| value as i8)
    } else if largest <= i16::MAX.into() {
        array::<_, Int16Type>(&values, is_null, |value| value as i16)
    } else {
        array::<_, Int32Type>(&values, is_null, |value| value)
    }
}

#[inline(always)]
fn array<V: Copy, T: ArrowPrimitiveType>(
    values: &[V],
    is_null: impl Fn(V) -> bool,
    cast: impl Fn(V) -> T::Native,
) -> ArrayRef {
    let has_nulls = values.iter().fold(false, |any, &value| any | is_null(value));
    let nulls = has_nulls.then(|| {
        let words = values.chunks(64).map(|chunk| {
            let mut flags = [0; 64];
            flags
                .iter_mut()
                .zip(chunk)
                .for_each(|(flag, &value)| *flag = u8::from(!is_null(value)));
            as_bits(&flags).to_le()
        });
        NullBuffer::new(BooleanBuffer::new(Vec::from_iter(words).into(), 0, values.len()))
    });
    let values = Vec::from_iter(values.iter().map(|&value| cast(value)));
    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls))
}

fn texts(pieces: &[&Values], rows: usize) -> ArrayRef {
    let mut builder = StringViewBuilder::with_capacity(rows);
    for piece in pieces {
        let Values::Texts(joined, ends) = piece else { unreachable!() };
        let mut start = 0;
        for end in ends.iter().map(|&end| end as usize) {
            builder.append_option((end > start).then(|| &joined[start..end]));
            start = end;
        }
    }
    Arc::new(builder.finish())
}
