//! The variance engine. An estimator supplies [`Scores`] by row; a design turns them into the
//! covariance of their totals, or into their totals under each replicate.

mod adjustment;
mod coverage;
mod products;
mod replicate_reader;
mod replicates;
mod resample;
mod scores;
mod stage;
mod stage_banded;
mod stage_running;
mod stage_summary;
mod strata;
#[cfg(test)]
mod tests;

pub(crate) use adjustment::with_each_ratio;
pub use adjustment::{Adjustment, Ratio};
pub use coverage::{Coverage, coverage};
pub use products::Products;
pub use replicate_reader::{LaneReader, Weights};
pub use replicates::{Base, Replicates};
pub use resample::bootstrap_counts;
pub use scores::{
    Adder, Combined, Entries, Filler, ScoreBlock, Scores, cell_totals, row_products, row_values,
    width,
};
pub use stage::Stage;
pub use stage_running::{Change, Line};
pub use stage_summary::StageSummary;
pub use strata::Strata;
