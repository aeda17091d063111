//! Numerical kernels for complex survey data.
//!
//! Every kernel maps blocks of rows to a small summary, and summaries merge in a fixed order,
//! so neither the thread count nor the chunking of a column can change an answer.

pub mod bayes;
pub mod calibrate;
pub mod data;
pub mod delimited;
pub mod describe;
pub mod design;
pub mod durations;
mod error;
mod helpers;
pub mod linalg;
pub mod means;
pub mod memory;
pub mod model;
mod outer_products;
pub mod parallel;
pub mod selection;
pub mod simd;
pub mod smooth;
pub mod solve;
pub mod terms;
#[cfg(test)]
mod test_data;
mod transpose;

pub use error::{Error, Result};
