//! Descriptive statistics by group. A group is a code, never a pass of its own.

mod curve_scores;
mod groups;
mod inequality;
mod quantiles;
mod steps;

pub use curve_scores::{DistributionScores, LorenzScores};
pub use groups::{Centring, GroupScores, Measure};
pub use inequality::{Curve, Summary};
pub use quantiles::{Distributions, Rule};
pub use steps::Steps;
