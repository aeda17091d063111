//! One thread's share of the text, which stays in its cache while each column is converted.

use std::ops::Range;

use multiversion::multiversion;

use super::evidence::{Conventions, Evidence, Kind, NO_INTEGER, Value};
use super::numbers::{NO_SMALL_INTEGER, NOT_SHORT, plain_decimal, short_integer};
use super::records::{Dialect, Fault, Field, fields};

/// What to make of a file's records.
#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub dialect: Dialect,
    pub width: usize,
    pub conventions: Conventions,
    /// The place in the record and the type of each column in use.
    pub columns: Vec<(usize, Kind)>,
}

/// A column's values in one piece. A value that its type cannot hold is null.
pub(super) enum Values {
    /// Most codes and weights fit, and half the bytes take half the time to join.
    SmallIntegers(Vec<i32>),
    Integers(Vec<i64>),
    /// With NaN for null.
    Floats(Vec<f64>),
    /// Joined, with the end of each. An empty one is null.
    Texts(String, Vec<u32>),
}

pub(super) struct Piece {
    /// The whole records that were read.
    pub bytes: Range<usize>,
    /// What is wrong with the record after them.
    pub fault: Option<Fault>,
    pub rows: usize,
    pub columns: Vec<Values>,
    pub evidence: Vec<Evidence>,
    /// The first field with any text in the last record.
    pub last_label: Option<String>,
}

impl Piece {
    /// Reads the records that start in `starts`, supposing that one starts at the first byte.
    pub fn read(text: &str, starts: Range<usize>, plan: &Plan) -> Self {
        let text = &text[starts.start..];
        let (bounds, end, fault) = split_records(text, starts.len(), plan);
        let stride = plan.width + 1;
        let convert = |&(place, kind): &(usize, Kind)| {
            let cells = Cells { text, bounds: &bounds, stride, place, plan };
            let mut evidence = Evidence::default();
            let values = match kind {
                Kind::Integer => cells.integers(&mut evidence),
                Kind::Float => cells.floats(&mut evidence),
                Kind::Text => cells.texts(&mut evidence),
            };
            (values, evidence)
        };
        let (columns, evidence) = plan.columns.iter().map(convert).unzip();
        let last_label = bounds.rchunks_exact(stride).next().and_then(|row| {
            fields(text, row).find(|field| !field.text.is_empty()).map(|field| field.text.into())
        });
        let (bytes, rows) = (starts.start..starts.start + end, bounds.len() / stride);
        Self { bytes, fault, rows, columns, evidence, last_label }
    }
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
fn split_records(text: &str, stop: usize, plan: &Plan) -> (Vec<u32>, usize, Option<Fault>) {
    // A field and its separator seldom take less than two bytes.
    let (mut bounds, mut start) = (Vec::with_capacity(stop / 2), 0);
    while start < stop {
        let before = bounds.len();
        let split = plan.dialect.split(text.as_bytes(), start, &mut bounds).and_then(|end| {
            let (width, first) = (bounds.len() - before - 1, text.as_bytes()[start]);
            // Blank rows are skipped, but in a file of one column they are missing values.
            let is_row = (width == 1 && plan.width == 1)
                || (first.is_ascii_alphanumeric() && first != plan.dialect.separator);
            if !is_row && fields(text, &bounds[before..]).all(|field| field.text.is_empty()) {
                bounds.truncate(before);
            } else if width != plan.width {
                return Err(Fault::Ragged(width));
            }
            Ok(end)
        });
        match split {
            Ok(end) => start = end,
            Err(fault) => {
                bounds.truncate(before);
                return (bounds, start, Some(fault));
            }
        }
    }
    (bounds, start, None)
}

/// One column's fields in a piece.
struct Cells<'a> {
    text: &'a str,
    bounds: &'a [u32],
    stride: usize,
    place: usize,
    plan: &'a Plan,
}

impl<'a> Cells<'a> {
    fn rows(&self) -> usize {
        self.bounds.len() / self.stride
    }

    fn raw(&self, row: usize) -> &'a str {
        let at = row * self.stride + self.place;
        &self.text[self.bounds[at] as usize..self.bounds[at + 1] as usize - 1]
    }

    fn observe(&self, field: Field, evidence: &mut Evidence) -> Value {
        evidence.observe(field, self.plan.dialect.separator, &self.plan.conventions)
    }

    fn integers(&self, evidence: &mut Evidence) -> Values {
        let mut small = short_integers(self.text.as_bytes(), self.bounds, self.stride, self.place);
        for &missing in &self.plan.conventions.missing_numbers {
            let listed = small.iter_mut().filter(|value| f64::from(**value) == missing);
            listed.for_each(|value| *value = NOT_SHORT);
        }
        evidence.count_integers(small.iter().filter(|&&value| value >= 0).count());
        if !small.contains(&NOT_SHORT) {
            return Values::SmallIntegers(small);
        }
        let mut large = Vec::new();
        for (row, value) in small.iter_mut().enumerate().filter(|(_, value)| **value == NOT_SHORT) {
            *value = NO_SMALL_INTEGER;
            if let Value::Integer(found) = self.observe(Field::new(self.raw(row)), evidence) {
                match i32::try_from(found) {
                    Ok(fitting) if fitting != NO_SMALL_INTEGER => *value = fitting,
                    _ => large.push((row, found)),
                }
            }
        }
        if large.is_empty() {
            return Values::SmallIntegers(small);
        }
        let mut values = Vec::from_iter(small.into_iter().map(widened));
        large.into_iter().for_each(|(row, value)| values[row] = value);
        Values::Integers(values)
    }

    fn floats(&self, evidence: &mut Evidence) -> Values {
        let rules = &self.plan.conventions;
        let value = |row| {
            let raw = self.raw(row);
            // Once a piece has shown its decimal mark, plain numbers have nothing more to tell.
            if evidence.shows_decimal(rules.decimal)
                && let Some(value) = plain_decimal(raw, rules.decimal)
                && !rules.missing_numbers.contains(&value)
            {
                evidence.count_decimal();
                return value;
            }
            match self.observe(Field::new(raw), evidence) {
                Value::Integer(value) => value as f64,
                Value::Float(value) => value,
                _ => f64::NAN,
            }
        };
        Values::Floats((0..self.rows()).map(value).collect())
    }

    fn texts(&self, evidence: &mut Evidence) -> Values {
        let mut joined = String::new();
        let ends = Vec::from_iter((0..self.rows()).map(|row| {
            let field = Field::new(self.raw(row));
            if !matches!(self.observe(field, evidence), Value::Missing) {
                joined.push_str(&field.unescaped());
            }
            joined.len() as u32
        }));
        Values::Texts(joined, ends)
    }
}

#[multiversion(targets("x86_64+avx2+bmi1+bmi2+popcnt"))]
fn short_integers(text: &[u8], bounds: &[u32], stride: usize, place: usize) -> Vec<i32> {
    assert!(place + 1 < stride);
    let mut values = vec![NOT_SHORT; bounds.len() / stride];
    for (value, row) in values.iter_mut().zip(bounds.chunks_exact(stride)) {
        let (start, next) = (row[place], row[place + 1]);
        if let Some(word) = text.get(start as usize..start as usize + 8) {
            *value = short_integer(word.try_into().expect("eight bytes"), next - start - 1);
        }
    }
    values
}

pub(super) fn widened(value: i32) -> i64 {
    if value == NO_SMALL_INTEGER { NO_INTEGER } else { value.into() }
}
