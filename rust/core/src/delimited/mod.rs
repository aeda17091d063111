//! Delimited text: one parallel pass splits it, judges each column's type and converts it.

mod arrays;
mod evidence;
mod numbers;
mod piece;
mod reader;
mod records;

pub use evidence::{Conventions, Evidence};
pub use numbers::Mark;
pub use reader::{Batch, Malformed, Reader};
pub use records::{Dialect, Fault, first_records};
