//! The description of a model's columns, and how its factors are grouped for the kernels.

use arrow_buffer::ScalarBuffer;

use crate::data::{Codes, Column};

/// Small factors share one cell code, and so one look-up and one scatter per row. Beyond this
/// many cells the tables would leave the first-level cache.
const SHARED_CELLS: usize = 64;

#[derive(Clone)]
pub struct Factor {
    pub codes: Codes,
    /// For each code, its place among the model's levels, if that is not the code itself.
    pub level_of_code: Option<ScalarBuffer<u32>>,
    pub levels: usize,
}

impl Factor {
    /// The same factor on other rows, which have these codes.
    pub fn with(&self, codes: impl Iterator<Item = u32>) -> Self {
        let values = codes.collect();
        Self { codes: Codes { values, count: self.codes.count }, ..self.clone() }
    }
}

/// A product of numeric columns within each cell of some factors. With neither, the intercept.
#[derive(Clone)]
pub struct Term {
    pub numbers: Vec<usize>,
    pub factors: Vec<usize>,
    /// The coefficient of each cell, if it has one. The first factor varies fastest.
    pub coefficients: Vec<Option<usize>>,
}

#[derive(Clone)]
pub struct Terms {
    pub numbers: Vec<Column>,
    pub factors: Vec<Factor>,
    pub terms: Vec<Term>,
}

impl Terms {
    /// The number of coefficients.
    pub fn width(&self) -> usize {
        self.terms.iter().map(|term| term.coefficients.iter().flatten().count()).sum()
    }

    pub fn intercept(&self) -> Option<usize> {
        let constant = self.terms.iter().find(|t| t.numbers.is_empty() && t.factors.is_empty());
        constant.and_then(|term| term.coefficients[0])
    }

    fn cells(&self, factors: &[usize]) -> usize {
        factors.iter().fold(1, |cells, &factor| cells.saturating_mul(self.factors[factor].levels))
    }
}

/// Factors whose joint cell selects one feature per row, times a product of numeric columns.
pub(super) struct Part {
    pub factors: Vec<usize>,
    pub numbers: Vec<usize>,
    pub cells: usize,
    /// Indices of the terms that are functions of this part's cell.
    pub terms: Vec<usize>,
}

impl Part {
    pub fn group(model: &Terms) -> Vec<Part> {
        let mut parts: Vec<Part> = Vec::new();
        for (index, term) in model.terms.iter().enumerate().filter(|(_, t)| !t.factors.is_empty()) {
            let union = |part: &Part| -> Vec<usize> {
                let new = term.factors.iter().filter(|factor| !part.factors.contains(factor));
                part.factors.iter().chain(new).copied().collect()
            };
            let has_room = |part: &&mut Part| {
                let room = SHARED_CELLS.max(part.cells).max(term.coefficients.len());
                part.numbers == term.numbers && model.cells(&union(part)) <= room
            };
            if let Some(part) = parts.iter_mut().find(has_room) {
                part.factors = union(part);
                part.cells = model.cells(&part.factors);
                part.terms.push(index);
            } else {
                parts.push(Part {
                    factors: term.factors.clone(),
                    numbers: term.numbers.clone(),
                    cells: term.coefficients.len(),
                    terms: vec![index],
                });
            }
        }
        parts
    }

    /// The coefficient that `term` has in one of this part's cells.
    pub fn coefficient(&self, model: &Terms, term: &Term, cell: usize) -> Option<usize> {
        let own_cell = term.factors.iter().rev().fold(0, |own_cell, factor| {
            let place =
                self.factors.iter().position(|f| f == factor).expect("a factor of the part");
            let levels = model.factors[*factor].levels;
            own_cell * levels + cell / model.cells(&self.factors[..place]) % levels
        });
        term.coefficients[own_cell]
    }
}
