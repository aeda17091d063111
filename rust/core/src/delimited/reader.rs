//! Reading a file a block at a time, with types that widen as its values require.

use arrow_array::ArrayRef;
use memchr::{memchr, memchr_iter, memrchr};

use super::arrays::join;
use super::evidence::{Conventions, Evidence, Kind};
use super::piece::{Piece, Plan};
use super::records::{Dialect, Fault};
use crate::Result;
use crate::parallel::{Executor, Merge};

/// With the bounds of its fields, a piece of this many bytes fits a core's own cache.
const PIECE: usize = 1 << 18;
/// A longer record is taken for the work of a stray quote, before it fills the memory.
const MOST_RECORD_BYTES: usize = 1 << 27;

pub struct Batch {
    pub rows: usize,
    pub columns: Vec<ArrayRef>,
}

#[derive(Debug, PartialEq)]
pub struct Malformed {
    pub fault: Fault,
    /// Where the record starts, counting from 1.
    pub line: usize,
    pub excerpt: String,
}

pub struct Reader {
    plan: Plan,
    /// Text that is not yet a whole record, with line feeds for all line ends.
    pending: String,
    follows_return: bool,
    lines_to_skip: usize,
    lines_done: usize,
    /// For each column in use, from all the rows so far.
    pub evidence: Vec<Evidence>,
    /// For each, whether it turned out to be text after some of it was given out as numbers.
    pub misread: Vec<bool>,
    pub last_label: Option<String>,
}

impl Reader {
    /// `columns` has the place of each column in use, and whether it is known to be text.
    pub fn new(
        dialect: Dialect,
        width: usize,
        conventions: Conventions,
        columns: &[(usize, bool)],
        lines_to_skip: usize,
    ) -> Self {
        let kind = |is_text| if is_text { Kind::Text } else { Kind::Integer };
        let kinds = columns.iter().map(|&(place, is_text)| (place, kind(is_text))).collect();
        Self {
            plan: Plan { dialect, width, conventions, columns: kinds },
            pending: String::new(),
            follows_return: false,
            lines_to_skip,
            lines_done: 0,
            evidence: vec![Evidence::default(); columns.len()],
            misread: vec![false; columns.len()],
            last_label: None,
        }
    }

    /// The records that `block` completes. `None` ends the file.
    pub fn read(
        &mut self,
        block: Option<&str>,
        executor: Executor,
    ) -> Result<std::result::Result<Batch, Malformed>> {
        match block {
            Some(block) => self.append(block),
            None if self.pending.is_empty() || self.pending.ends_with('\n') => {}
            None => self.pending.push('\n'),
        }
        self.skip_header();
        let pieces = loop {
            let mut pieces = self.read_pieces(executor)?;
            if self.absorb_evidence(&mut pieces) {
                break pieces;
            }
        };
        let end = pieces.last().map_or(0, |piece| piece.bytes.end);
        let is_endless = self.pending.len() - end > MOST_RECORD_BYTES;
        match pieces.last().and_then(|piece| piece.fault) {
            None | Some(Fault::UnclosedQuote) if is_endless => {
                return Ok(Err(self.malformed(Fault::UnclosedQuote, end)));
            }
            Some(Fault::UnclosedQuote) if block.is_some() => {}
            Some(fault) => return Ok(Err(self.malformed(fault, end))),
            None => {}
        }
        let rows = pieces.iter().map(|piece| piece.rows).sum();
        let columns = executor.map(self.plan.columns.iter().enumerate(), |(k, &(_, kind))| {
            join(&Vec::from_iter(pieces.iter().map(|piece| &piece.columns[k])), kind, rows)
        })?;
        if let Some(label) = pieces.into_iter().rev().find_map(|piece| piece.last_label) {
            self.last_label = Some(label);
        }
        self.discard(end);
        Ok(Ok(Batch { rows, columns }))
    }

    fn append(&mut self, block: &str) {
        for (k, stretch) in block.split('\r').enumerate() {
            if k > 0 {
                self.pending.push('\n');
                self.follows_return = true;
            }
            let rest = stretch.strip_prefix('\n').filter(|_| self.follows_return);
            self.pending.push_str(rest.unwrap_or(stretch));
            self.follows_return &= stretch.is_empty();
        }
    }

    fn skip_header(&mut self) {
        let ends = memchr_iter(b'\n', self.pending.as_bytes()).take(self.lines_to_skip);
        if let Some((k, end)) = ends.enumerate().last() {
            self.lines_to_skip -= k + 1;
            self.discard(end + 1);
        }
    }

    /// Pieces that follow one another, up to the last line end or the first fault.
    fn read_pieces(&self, executor: Executor) -> Result<Vec<Piece>> {
        let text = &self.pending[..memrchr(b'\n', self.pending.as_bytes()).map_or(0, |at| at + 1)];
        let (mut shares, mut start) = (Vec::new(), 0);
        while start < text.len() {
            let least = (start + PIECE).min(text.len() - 1);
            let end = least + memchr(b'\n', &text.as_bytes()[least..]).unwrap_or(0) + 1;
            shares.push(start..end);
            start = end;
        }
        // A line feed may lie inside quotes. Each thread supposes that its first does not, and the
        // piece before shows whether that was so.
        let guesses =
            executor.map(shares.iter(), |own| Piece::read(text, own.clone(), &self.plan))?;
        let (mut pieces, mut start) = (Vec::<Piece>::new(), 0);
        for (share, guess) in shares.into_iter().zip(guesses) {
            if start == share.start {
                pieces.push(guess);
            } else if start < share.end {
                pieces.push(Piece::read(text, start..share.end, &self.plan));
            }
            let last = pieces.last().expect("the first share starts a record");
            if last.fault.is_some() {
                break;
            }
            start = last.bytes.end;
        }
        Ok(pieces)
    }

    /// False if some column needs a wider type than the pieces gave it, and now has it.
    fn absorb_evidence(&mut self, pieces: &mut [Piece]) -> bool {
        let mut evidence = self.evidence.clone();
        pieces.iter_mut().for_each(|piece| evidence.merge(std::mem::take(&mut piece.evidence)));
        let mut fits = true;
        for (k, (_, kind)) in self.plan.columns.iter_mut().enumerate() {
            let needed = evidence[k].kind(self.plan.conventions.decimal);
            if needed > *kind {
                let earlier = &self.evidence[k];
                let has_lost_text = earlier.values > 0 || earlier.has_protected_label;
                self.misread[k] = needed == Kind::Text && has_lost_text;
                (*kind, fits) = (needed, false);
            }
        }
        if fits {
            self.evidence = evidence;
        }
        fits
    }

    fn lines_before(&self, end: usize) -> usize {
        self.lines_done + memchr_iter(b'\n', &self.pending.as_bytes()[..end]).count()
    }

    fn discard(&mut self, end: usize) {
        self.lines_done = self.lines_before(end);
        self.pending.drain(..end);
    }

    fn malformed(&self, fault: Fault, start: usize) -> Malformed {
        let excerpt = self.pending[start..].chars().take_while(|&each| each != '\n').take(60);
        Malformed { fault, line: self.lines_before(start) + 1, excerpt: excerpt.collect() }
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::cast::AsArray;

    use super::super::Mark;
    use super::*;

    fn reader(columns: &[(usize, bool)]) -> Reader {
        let conventions = Conventions {
            decimal: Mark::Point,
            missing_texts: vec!["NA".into()],
            missing_numbers: vec![],
            quotes_protect: true,
            keep_zeros: true,
        };
        Reader::new(Dialect { separator: b',', aligned: false }, 2, conventions, columns, 1)
    }

    fn second_column(blocks: &[&str]) -> std::result::Result<Vec<String>, Malformed> {
        let (mut reader, mut texts) = (reader(&[(1, true)]), Vec::new());
        for block in blocks.iter().copied().map(Some).chain([None]) {
            let batch = reader.read(block, Executor::uninterruptible(2)).unwrap()?;
            texts.extend(batch.columns[0].as_string_view().iter().flatten().map(String::from));
        }
        Ok(texts)
    }

    #[test]
    fn a_block_may_end_anywhere() {
        let text = "a,b\r\n1,\"x\r\ny\"\r\n\r\n2,z\r3,\"\"\"\"";
        for cut in 0..=text.len() {
            let (first, second) = text.split_at(cut);
            assert_eq!(second_column(&[first, second]).unwrap(), ["x\ny", "z", "\""]);
        }
    }

    #[test]
    fn quoted_lines_that_look_like_records_stay_in_their_field() {
        let inner = "1,2\n".repeat(PIECE / 3) + "end";
        let text = format!("a,b\n{}", format!("7,\"{inner}\"\n8,short\n").repeat(4));
        assert_eq!(second_column(&[&text]).unwrap(), [&inner, "short"].repeat(4));
    }

    #[test]
    fn a_fault_has_its_line() {
        let found = second_column(&["a,b\n1,\"x\ny\"\n", "2,3,4\n"]).unwrap_err();
        assert_eq!(found, Malformed { fault: Fault::Ragged(3), line: 4, excerpt: "2,3,4".into() });
    }

    #[test]
    fn a_late_word_marks_the_numbers_before_it_as_misread() {
        let mut reader = reader(&[(0, false), (1, false)]);
        for block in ["a,b\n1,NA\n", "x,y\n"] {
            reader.read(Some(block), Executor::uninterruptible(1)).unwrap().unwrap();
        }
        assert_eq!(reader.misread, [true, false]);
    }
}
