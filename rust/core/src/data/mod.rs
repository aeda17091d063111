//! Borrowed columns, selections of their rows, and integer codes for their labels.

mod chunk;
mod coding;
mod column;
mod direct;
mod rows;
mod screen;

pub(crate) use chunk::{Alike, Number};
pub(crate) use coding::renumber;
pub use coding::{Codes, Coding, combine, encode};
pub use column::Column;
pub use rows::{BLOCK, Block, Buckets, Rows};
pub use screen::{ColumnRange, Screening, column_range, screen};
