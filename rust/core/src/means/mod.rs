//! The means that any model predicts, and their averages over rows.

mod mapping;
mod scenarios;

pub use mapping::Mapping;
pub use scenarios::Scenarios;
