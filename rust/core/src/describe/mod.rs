//! Descriptive statistics by group. A group is a code, never a pass of its own.

mod groups;
mod inequality;
mod quantiles;
mod steps;

pub use groups::{Centring, GroupScores, Measure};
pub use inequality::{Curve, LorenzScores, Summary};
pub use quantiles::{Distributions, Rule};
pub use steps::Steps;
