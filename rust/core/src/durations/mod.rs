//! Times to events: product-limit curves and Cox's model.

mod baseline;
mod cox;
mod cox_lanes;
mod cox_scores;
mod product_limit;
mod risk_sets;
mod running;
mod timeline;

pub use cox::Cox;
pub use cox_scores::CoxScores;
pub use product_limit::survival;
pub use risk_sets::RiskSets;
