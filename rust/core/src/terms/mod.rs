//! A model matrix that is never built.
//!
//! Numeric columns are borrowed and factors stay as codes, so a row costs in proportion to its
//! terms, not its coefficients. Kernels work on *features*: the dense columns, and one indicator
//! for each cell of each group of factors. A column of the matrix is a sum of features.

mod basis;
mod gram;
mod lanes;
mod layout;
mod matrix;
pub mod spline;

pub use basis::{Basis, Conditioned, condition};
pub use gram::Gram;
pub use lanes::{Buffer, EMPTY, LANES, Lanes, RUN, flat, flat_mut, in_lanes};
pub use layout::{Factor, Term, Terms};
pub use matrix::{Matrix, Tile};
