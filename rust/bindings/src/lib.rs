//! The extension module `surveyfit._core`: it borrows buffers, releases the GIL and maps errors.

#[cfg(target_os = "linux")]
mod allocator;
mod batches;
mod calibrate;
mod convert;
mod data;
mod delimited;
mod describe;
mod design;
mod durations;
mod informative;
mod likelihoods;
mod means;
mod model;
mod runtime;
mod smooth;
mod steps;
mod terms;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    #[pymodule_export]
    use crate::calibrate::calibrate;
    #[pymodule_export]
    use crate::data::{bucket, column_range, combine, encode, screen, tally};
    #[pymodule_export]
    use crate::delimited::{PyArrowBatch, PyDelimitedReader, first_records};
    #[pymodule_export]
    use crate::describe::{distributions, group_scores, invert_distributions};
    #[pymodule_export]
    use crate::design::{
        PyScoreBlock, PyStageSummary, bootstrap_counts, cell_totals, coverage, replicate_totals,
        replicate_weights, row_products, stage_summary,
    };
    #[pymodule_export]
    use crate::durations::{log_survival_variances, product_limit, replicate_survival, risk_sets};
    #[pymodule_export]
    use crate::informative::{PySampler, sample_moments};
    #[pymodule_export]
    use crate::means::{PyScenarios, apply_mapping};
    #[pymodule_export]
    use crate::model::{PyModel, fit_model};
    #[pymodule_export]
    use crate::runtime::{KernelError, has_room, tasks_run, threads};
    #[pymodule_export]
    use crate::smooth::{curve_scores, local_sums, moment_scores, plane_scores};
    #[pymodule_export]
    use crate::steps::{
        distribution_scores, gini_influence, lorenz_scores, mid_ranks, replicate_steps, sort_steps,
        summarise_steps,
    };
    #[pymodule_export]
    use crate::terms::{spline_basis, spline_curvature, term_scores};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
