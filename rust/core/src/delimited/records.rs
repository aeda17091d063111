//! Finding the records and fields of text whose lines end in a line feed.
//!
//! Quoting is that of RFC 4180, with the two liberties that spreadsheets take: a quote inside an
//! unquoted field is text, and spaces around a quoted field are ignored.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memchr2};

const QUOTE: u8 = b'"';
const LINE_FEED: u8 = b'\n';
/// Separators are found this many bytes at a time, as the bits of one integer.
const STRIDE: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub separator: u8,
    /// Whether any run of spaces and tabs is one separator, as in a table aligned for the eye.
    pub aligned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// A record has this many fields, and the header another number.
    Ragged(usize),
    TextAfterQuote,
    UnclosedQuote,
}

impl Dialect {
    /// Appends where each field of the record at `start` begins, and then where the next record
    /// does. So a field ends one byte before the next bound.
    #[inline(always)]
    pub(super) fn split(
        self,
        text: &[u8],
        start: usize,
        bounds: &mut Vec<u32>,
    ) -> Result<usize, Fault> {
        if self.aligned {
            return split_aligned(text, start, bounds);
        }
        let is_padding = |byte: &u8| is_blank(*byte) && *byte != self.separator;
        let mut at = start;
        bounds.push(start as u32);
        loop {
            let stop = at + memchr2(LINE_FEED, QUOTE, &text[at..]).expect("a last line feed");
            self.split_unquoted(text, at..stop, bounds);
            at = stop + 1;
            if text[stop] == LINE_FEED {
                bounds.push(at as u32);
                return Ok(at);
            }
            if text[bounds[bounds.len() - 1] as usize..stop].iter().rev().all(is_padding) {
                at = after_closing_quote(text, at)?;
                at += text[at..].iter().take_while(|byte| is_padding(byte)).count();
                if text[at] != self.separator && text[at] != LINE_FEED {
                    return Err(Fault::TextAfterQuote);
                }
            }
        }
    }

    #[inline(always)]
    fn split_unquoted(self, text: &[u8], within: Range<usize>, bounds: &mut Vec<u32>) {
        for first in within.clone().step_by(STRIDE) {
            let mut found = positions_of(self.separator, &text[first..]);
            if within.end - first < STRIDE {
                found &= (1 << (within.end - first)) - 1;
            }
            // Writing in eights, and cutting back after, spares the loop most of its branches.
            let total = bounds.len() + found.count_ones() as usize;
            while bounds.len() < total {
                bounds.extend_from_slice(&[(); 8].map(|()| {
                    let offset = found.trailing_zeros();
                    found &= found.wrapping_sub(1);
                    first as u32 + offset + 1
                }));
            }
            bounds.truncate(total);
        }
    }
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

fn split_aligned(text: &[u8], start: usize, bounds: &mut Vec<u32>) -> Result<usize, Fault> {
    let after_blanks = |at: usize| at + text[at..].iter().take_while(|&&b| is_blank(b)).count();
    let ends_field = |byte: u8| is_blank(byte) || byte == LINE_FEED;
    let mut at = after_blanks(start);
    loop {
        bounds.push(at as u32);
        if text[at] == QUOTE {
            at = after_closing_quote(text, at + 1)?;
            if !ends_field(text[at]) {
                return Err(Fault::TextAfterQuote);
            }
        }
        at = after_blanks(at + text[at..].iter().take_while(|&&byte| !ends_field(byte)).count());
        if text[at] == LINE_FEED {
            bounds.push(at as u32 + 1);
            return Ok(at + 1);
        }
    }
}

fn after_closing_quote(text: &[u8], mut at: usize) -> Result<usize, Fault> {
    loop {
        at += memchr(QUOTE, &text[at..]).ok_or(Fault::UnclosedQuote)? + 1;
        if text[at] != QUOTE {
            return Ok(at);
        }
        at += 1;
    }
}

/// Bit k is set if byte k is `wanted`, for the first [`STRIDE`] bytes.
#[inline(always)]
fn positions_of(wanted: u8, text: &[u8]) -> u64 {
    let Some(bytes) = text.first_chunk::<STRIDE>() else {
        return text.iter().rev().fold(0, |bits, &byte| bits << 1 | u64::from(byte == wanted));
    };
    as_bits(&bytes.map(|byte| u8::from(byte == wanted)))
}

/// Each flag is zero or one.
#[inline(always)]
pub(super) fn as_bits(flags: &[u8; 64]) -> u64 {
    let (words, _) = flags.as_chunks::<8>();
    // The product gathers the low bits of a word's eight bytes in its top byte.
    let gather =
        |word: &[u8; 8]| u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    words.iter().rev().fold(0, |bits, word| bits << 8 | gather(word))
}

/// A field without its padding and its outer quotes.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub text: &'a str,
    pub quoted: bool,
}

impl<'a> Field<'a> {
    pub fn new(raw: &'a str) -> Self {
        let raw = raw.trim_matches([' ', '\t']);
        match raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(inner) => Self { text: inner.trim(), quoted: true },
            None => Self { text: raw.trim(), quoted: false },
        }
    }

    pub fn unescaped(self) -> Cow<'a, str> {
        if self.quoted && self.text.contains('"') {
            self.text.replace("\"\"", "\"").into()
        } else {
            self.text.into()
        }
    }
}

pub(super) fn fields<'a>(text: &'a str, bounds: &'a [u32]) -> impl Iterator<Item = Field<'a>> {
    bounds.windows(2).map(|pair| Field::new(&text[pair[0] as usize..pair[1] as usize - 1]))
}

/// The fields of up to `most` records, each with the number of lines up to its end.
///
/// This is for finding the header, so a line whose quotes are wrong counts as one field. `text`
/// must end in a line feed.
pub fn first_records(text: &str, dialect: Dialect, most: usize) -> Vec<(usize, Vec<String>)> {
    let (mut records, mut bounds, mut start, mut lines) = (Vec::new(), Vec::new(), 0, 0);
    while start < text.len() && records.len() < most {
        bounds.clear();
        let end = dialect.split(text.as_bytes(), start, &mut bounds).unwrap_or_else(|_| {
            let end = start + text[start..].find('\n').expect("a last line feed") + 1;
            bounds = vec![start as u32, end as u32];
            end
        });
        lines += text[start..end].matches('\n').count();
        records.push((lines, fields(text, &bounds).map(|f| f.unescaped().into_owned()).collect()));
        start = end;
    }
    records
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMAS: Dialect = Dialect { separator: b',', aligned: false };

    fn only_record(text: &str, dialect: Dialect) -> Vec<String> {
        first_records(text, dialect, 9).remove(0).1
    }

    #[test]
    fn separators_are_found_at_every_offset() {
        for length in 0..3 * STRIDE {
            let long = "x".repeat(length);
            assert_eq!(only_record(&format!("{long},,y\n{long},z\n"), COMMAS), [&long, "", "y"]);
        }
    }

    #[test]
    fn only_a_leading_quote_opens_a_field() {
        let fields = only_record("5'11\", \"a, \"\"b\"\"\nc\" ,\"\"\n", COMMAS);
        assert_eq!(fields, ["5'11\"", "a, \"b\"\nc", ""]);
        assert_eq!(COMMAS.split(b"\"a\"b,c\n", 0, &mut vec![]), Err(Fault::TextAfterQuote));
        assert_eq!(COMMAS.split(b"a,\"b\nc\n", 0, &mut vec![]), Err(Fault::UnclosedQuote));
    }

    #[test]
    fn aligned_text_has_no_empty_fields() {
        let aligned = Dialect { separator: b' ', aligned: true };
        assert_eq!(only_record("  a \t\"b c\"  1.5 \n", aligned), ["a", "b c", "1.5"]);
    }
}
