//! Numbers as people write them.

use std::borrow::Cow;
use std::hint::select_unpredictable;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mark {
    Point,
    Comma,
}

impl Mark {
    pub fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }

    fn symbol(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }
}

/// What may stand between thousands, besides the mark that is not the decimal one.
const GROUPING: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];
const MINUS_SIGN: char = '\u{2212}';

/// Stands for null among small integers.
pub(super) const NO_SMALL_INTEGER: i32 = i32::MIN;
/// From [`short_integer`], for a field that needs a closer look.
pub(super) const NOT_SHORT: i32 = -1;

/// The commonest fields by far: a blank, or up to eight digits with no zero to pad them.
///
/// `word` has the field's first bytes. Blanks and lengths come at random, so nothing here branches.
#[inline(always)]
pub(super) fn short_integer(word: [u8; 8], length: u32) -> i32 {
    const EACH_BYTE: u64 = 0x0101_0101_0101_0101;
    let word = u64::from_le_bytes(word) ^ (EACH_BYTE * u64::from(b'0'));
    let is_padded = (word as u8 == 0) & (length > 1);
    // The shift drops what follows the field, and puts zeros before it.
    let digits = word.wrapping_shl(length.wrapping_mul(8).wrapping_neg());
    let above_nine = (digits | digits.wrapping_add(EACH_BYTE * 6)) & (EACH_BYTE * 0xf0);
    // Neighbouring digits join into pairs, pairs into fours, and fours into the whole.
    let pairs = (digits.wrapping_mul(1 + (10 << 8)) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(1 + (100 << 16)) >> 16) & 0x0000_ffff_0000_ffff;
    let whole = (fours.wrapping_mul(1 + (10_000 << 32)) >> 32) as i32;
    let value =
        select_unpredictable(is_padded | (above_nine != 0) | (length > 8), NOT_SHORT, whole);
    select_unpredictable(length == 0, NO_SMALL_INTEGER, value)
}

/// A bare number with decimals and nothing else to note: no padding, thousands or infinity.
#[inline(always)]
pub(super) fn plain_decimal(text: &str, mark: Mark) -> Option<f64> {
    let digits = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let place = digits.iter().position(|byte| !byte.is_ascii_digit())?;
    if digits[place] != mark.symbol() as u8 || (place > 1 && digits[0] == b'0') {
        return None;
    }
    if mark == Mark::Point {
        return text.parse().ok();
    }
    let mut buffer = [0; 32];
    let copy = buffer.get_mut(..text.len())?;
    copy.copy_from_slice(text.as_bytes());
    copy[text.len() - digits.len() + place] = b'.';
    str::from_utf8(copy).ok()?.parse().ok()
}

/// Any number with that decimal mark, perhaps with an exponent or with marks between thousands.
pub(super) fn real(text: &str, mark: Mark) -> Option<f64> {
    let (sign, rest) = match text.strip_prefix(['-', MINUS_SIGN]) {
        Some(rest) => (-1.0, rest),
        None => (1.0, text.strip_prefix('+').unwrap_or(text)),
    };
    if !rest.starts_with(|first: char| first.is_ascii_digit() || first == mark.symbol()) {
        let is_infinite = rest.eq_ignore_ascii_case("inf") || rest.eq_ignore_ascii_case("infinity");
        return is_infinite.then_some(sign * f64::INFINITY);
    }
    if mark == Mark::Point
        && let Ok(value) = rest.parse::<f64>()
    {
        return Some(sign * value);
    }
    let (whole, tail) = rest.split_at(rest.find([mark.symbol(), 'e', 'E']).unwrap_or(rest.len()));
    if tail.contains(mark.other().symbol()) {
        return None;
    }
    let plain = ungrouped(whole, mark)?.into_owned() + &tail.replacen(',', ".", 1);
    plain.parse::<f64>().ok().map(|value| sign * value)
}

fn ungrouped(whole: &str, mark: Mark) -> Option<Cow<'_, str>> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if is_digits(whole) {
        return Some(whole.into());
    }
    let groups = || whole.split(|each| each == mark.other().symbol() || GROUPING.contains(&each));
    let leads = |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0');
    let fits = |(k, group): (usize, &str)| {
        is_digits(group) && if k == 0 { leads(group) } else { group.len() == 3 }
    };
    groups().enumerate().all(fits).then(|| groups().collect::<String>().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_integers_agree_with_the_standard_parser() {
        let bytes = *b"0159/:a -\xfa\xff";
        let mut state = 1u64;
        for _ in 0..200_000 {
            let text: [u8; 12] = std::array::from_fn(|_| {
                state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                let choices = if state >> 60 == 0 { bytes.len() } else { 4 };
                bytes[(state >> 33) as usize % choices]
            });
            let length = (state >> 20) as usize % 12;
            let field = String::from_utf8_lossy(&text[..length]);
            let expected = field.parse::<u32>().ok().filter(|value| value.to_string() == field);
            let expected = expected.filter(|_| length <= 8).map_or(NOT_SHORT, |value| value as i32);
            let found = short_integer(*text.first_chunk().unwrap(), length as u32);
            assert_eq!(found, if length == 0 { NO_SMALL_INTEGER } else { expected }, "{field}");
        }
    }

    #[test]
    fn marks_and_thousands() {
        let both = |text| (real(text, Mark::Point), real(text, Mark::Comma));
        assert_eq!(both("1.234"), (Some(1.234), Some(1234.0)));
        assert_eq!(both("\u{2212}1,234.5"), (Some(-1234.5), None));
        assert_eq!(both("1 234,5e1"), (None, Some(12345.0)));
        assert_eq!(both("0.123"), (Some(0.123), None));
        assert_eq!(both(",5"), (None, Some(0.5)));
        for word in ["", "-", ".", "nan", "1.2.3", "1,2,3", "1e", "12 34", "--1", "1d3", "0x1"] {
            assert_eq!(both(word), (None, None), "{word}");
        }
    }
}
