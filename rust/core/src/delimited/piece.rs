//! One thread's share of the text, which stays in its cache while each column is converted.

use std::ops::Range;

use super::evidence::{Conventions, Evidence, Kind, NO_INTEGER, Value};
use super::numbers::short_integer;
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
            let spans = bounds.chunks_exact(stride).map(|row| (row[place], row[place + 1] - 1));
            convert(text, spans.map(|(start, end)| start as usize..end as usize), kind, plan)
        };
        let (columns, evidence) = plan.columns.iter().map(convert).unzip();
        let last_label = bounds.rchunks_exact(stride).next().and_then(|row| {
            fields(text, row).find(|field| !field.text.is_empty()).map(|field| field.text.into())
        });
        let (bytes, rows) = (starts.start..starts.start + end, bounds.len() / stride);
        Self { bytes, fault, rows, columns, evidence, last_label }
    }
}

fn split_records(text: &str, stop: usize, plan: &Plan) -> (Vec<u32>, usize, Option<Fault>) {
    // A field and its separator seldom take less than two bytes.
    let (mut bounds, mut start) = (Vec::with_capacity(stop / 2), 0);
    while start < stop {
        let before = bounds.len();
        let split = plan.dialect.split(text.as_bytes(), start, &mut bounds).and_then(|end| {
            let width = bounds.len() - before - 1;
            // In a file of one column, a blank line is a missing value.
            let is_row = width == 1 && plan.width == 1;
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

fn convert(
    text: &str,
    spans: impl ExactSizeIterator<Item = Range<usize>>,
    kind: Kind,
    plan: &Plan,
) -> (Values, Evidence) {
    let (mut evidence, mut plain) = (Evidence::default(), 0);
    let mut observe =
        |field: Field| evidence.observe(field, plan.dialect.separator, &plan.conventions);
    let missing = &plan.conventions.missing_numbers[..];
    // Blanks come at random, so telling them from short integers must not take a branch.
    let mut blank_or_short = |span: &Range<usize>| {
        let integer = short_integer(text.as_bytes(), span.start, span.len().max(1));
        let value = std::hint::select_unpredictable(span.is_empty(), Some(NO_INTEGER), integer)
            .filter(|&value| !missing.contains(&(value as f64)))?;
        plain += usize::from(!span.is_empty());
        Some(value)
    };
    let values = match kind {
        Kind::Integer => narrowed(Vec::from_iter(spans.map(|span| {
            blank_or_short(&span).unwrap_or_else(|| match observe(Field::new(&text[span])) {
                Value::Integer(value) => value,
                _ => NO_INTEGER,
            })
        }))),
        Kind::Float => Values::Floats(Vec::from_iter(spans.map(|span| {
            match observe(Field::new(&text[span])) {
                Value::Integer(value) => value as f64,
                Value::Float(value) => value,
                _ => f64::NAN,
            }
        }))),
        Kind::Text => {
            let mut joined = String::new();
            let ends = Vec::from_iter(spans.map(|span| {
                let field = Field::new(&text[span]);
                if !matches!(observe(field), Value::Missing) {
                    joined.push_str(&field.unescaped());
                }
                joined.len() as u32
            }));
            Values::Texts(joined, ends)
        }
    };
    evidence.count_integers(plain);
    (values, evidence)
}

/// Stands for null among small integers.
pub(super) const NO_SMALL_INTEGER: i32 = i32::MIN;

fn narrowed(values: Vec<i64>) -> Values {
    let fits = |value: i64| (value == NO_INTEGER) | (value.unsigned_abs() <= i32::MAX as u64);
    if !values.iter().fold(true, |all, &value| all & fits(value)) {
        return Values::Integers(values);
    }
    let narrow = |&value: &i64| if value == NO_INTEGER { NO_SMALL_INTEGER } else { value as i32 };
    Values::SmallIntegers(values.iter().map(narrow).collect())
}
