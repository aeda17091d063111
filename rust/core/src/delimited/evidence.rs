//! What a field stands for, and what a column's fields say of its type.

use super::numbers::{Mark, real};
use super::records::Field;
use crate::parallel::Merge;

/// Stands for null among a column's integers.
pub(super) const NO_INTEGER: i64 = i64::MIN;

/// How a file writes its values.
#[derive(Clone, Debug)]
pub struct Conventions {
    pub decimal: Mark,
    pub missing_texts: Vec<String>,
    /// These are missing however they are written, so that -9 covers -9.0.
    pub missing_numbers: Vec<f64>,
    /// Whether quotes keep a missing text as a label, in a column of labels.
    pub quotes_protect: bool,
    /// Whether 007 is a code, and not seven.
    pub keep_zeros: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Kind {
    /// Booleans too, as 0 and 1.
    Integer,
    Float,
    Text,
}

#[derive(Clone, Copy)]
pub(super) enum Value {
    Missing,
    Integer(i64),
    Float(f64),
    /// Null unless the column is text.
    Label,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Evidence {
    /// Fields that are not missing.
    pub values: usize,
    /// Those that are numbers, with either decimal mark.
    pub numbers: usize,
    pub integers: usize,
    pub booleans: usize,
    pub quoted: usize,
    /// For the point and the comma, whether some value is no number with that decimal mark.
    pub rules_out: [bool; 2],
    /// A number is padded with zeros, or has more digits than a float or an integer keeps.
    pub has_code: bool,
    /// A number has quotes that it does not need, and is spelled as 1.10 or 2E5.
    pub has_quoted_code: bool,
    pub has_protected_label: bool,
    /// The places among the missing texts of those that were taken as missing.
    pub missing_seen: Vec<usize>,
    /// The first number with a point or a comma.
    pub marked: Option<String>,
    /// The first value that is no number.
    pub stray: Option<String>,
}

impl Evidence {
    pub(super) fn kind(&self, decimal: Mark) -> Kind {
        if self.booleans == self.values {
            Kind::Integer
        } else if self.has_code || self.rules_out[decimal as usize] {
            Kind::Text
        } else if self.integers == self.values {
            Kind::Integer
        } else {
            Kind::Float
        }
    }

    pub(super) fn observe(&mut self, field: Field, separator: u8, rules: &Conventions) -> Value {
        let text = field.text;
        if text.is_empty() {
            return Value::Missing;
        }
        if let Some(place) = rules.missing_texts.iter().position(|each| each == text) {
            if field.quoted && rules.quotes_protect {
                self.has_protected_label = true;
                return Value::Label;
            }
            self.saw_missing(place);
            return Value::Missing;
        }
        let integer = text.parse::<i64>().ok().filter(|&value| value != NO_INTEGER);
        let number = integer.map(|value| value as f64).or_else(|| real(text, rules.decimal));
        let is_padded = matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]) && rules.keep_zeros;
        if !is_padded && number.is_some_and(|value| rules.missing_numbers.contains(&value)) {
            return Value::Missing;
        }
        self.values += 1;
        self.quoted += usize::from(field.quoted);
        if let Some(value) = integer {
            self.has_code |= is_padded;
            self.numbers += 1;
            self.integers += 1;
            return Value::Integer(value);
        }

        let other = rules.decimal.other();
        let is_settled = number.is_some() && self.rules_out[other as usize];
        let fits_other = !is_settled && real(text, other).is_some();
        self.rules_out[rules.decimal as usize] |= number.is_none();
        self.rules_out[other as usize] |= !fits_other;
        if number.is_none() && !fits_other {
            return self.observe_word(text);
        }
        self.numbers += 1;
        // A code may have a point, as 01.10 does, but 01,5 is a number.
        self.has_code |=
            (is_padded && !text.contains(',')) || text.bytes().all(|byte| byte.is_ascii_digit());
        if field.quoted && rules.keep_zeros && !text.as_bytes().contains(&separator) {
            self.has_quoted_code |= text.ends_with('0') || text.contains(['e', 'E']);
        }
        if self.marked.is_none() && text.contains(['.', ',']) {
            self.marked = Some(text.into());
        }
        number.map_or(Value::Label, Value::Float)
    }

    fn observe_word(&mut self, text: &str) -> Value {
        self.stray.get_or_insert_with(|| text.chars().take(80).collect());
        let is_true = text.eq_ignore_ascii_case("true");
        if is_true || text.eq_ignore_ascii_case("false") {
            self.booleans += 1;
            return Value::Integer(is_true.into());
        }
        Value::Label
    }

    /// For bare integers that were read without [`Evidence::observe`].
    pub(super) fn count_integers(&mut self, count: usize) {
        self.values += count;
        self.numbers += count;
        self.integers += count;
    }

    pub(super) fn shows_decimal(&self, decimal: Mark) -> bool {
        self.marked.is_some() && self.rules_out[decimal.other() as usize]
    }

    /// For a bare number with decimals, after [`Evidence::shows_decimal`].
    pub(super) fn count_decimal(&mut self) {
        self.values += 1;
        self.numbers += 1;
    }

    fn saw_missing(&mut self, place: usize) {
        if !self.missing_seen.contains(&place) {
            self.missing_seen.push(place);
        }
    }
}

impl Merge for Evidence {
    fn merge(&mut self, later: Self) {
        self.values += later.values;
        self.numbers += later.numbers;
        self.integers += later.integers;
        self.booleans += later.booleans;
        self.quoted += later.quoted;
        self.rules_out = [0, 1].map(|mark| self.rules_out[mark] || later.rules_out[mark]);
        self.has_code |= later.has_code;
        self.has_quoted_code |= later.has_quoted_code;
        self.has_protected_label |= later.has_protected_label;
        later.missing_seen.into_iter().for_each(|place| self.saw_missing(place));
        self.marked = self.marked.take().or(later.marked);
        self.stray = self.stray.take().or(later.stray);
    }
}
