/// Why a kernel stopped. Callers add column names and a remedy.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("interrupted")]
    Interrupted,
    #[error("no convergence after {iterations} iterations")]
    NoConvergence { iterations: usize, last: Vec<f64> },
    #[error("no starting values give fitted means in the valid range")]
    NoValidStart,
    #[error("sums of squares exceed the range of floating-point numbers")]
    Overflow,
    #[error("no room for a table of {bytes} bytes")]
    NoRoom { bytes: usize },
    /// The caller broke a kernel's contract.
    #[error("{0}")]
    Invalid(String),
}

pub type Result<T> = std::result::Result<T, Error>;
