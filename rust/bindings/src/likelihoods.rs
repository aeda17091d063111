//! The core's likelihoods, by name. A new one needs a line here.

use std::sync::Arc;

use pyo3::prelude::*;
use surveyfit_core::model::{
    Accelerated, Exponential, Extreme, Family, Interval, Likelihood, Link, Logistic, Multinomial,
    NegativeBinomial, Normal, Ordinal, Quantity, Response, RowLikelihood,
};

use crate::convert::{FromPython, field, from_names, with_fields};

from_names!(Arc<dyn Likelihood>: object.name {
    "glm" => Response::from_python(object)?.compiled(),
    "ordinal" => with_fields!(object, Ordinal { link, shares }).compiled(),
    "multinomial" => Arc::new(with_fields!(object, Multinomial { shares })),
    "exponential" => Exponential.compiled(),
    "weibull" => Accelerated(Extreme).compiled(),
    "lognormal" => Accelerated(Normal).compiled(),
    "loglogistic" => Accelerated(Logistic).compiled(),
    "interval" => with_fields!(object, Interval { origin }).compiled(),
    "negative_binomial" => with_fields!(object, NegativeBinomial { first_theta }).compiled(),
});

from_names!(Link: name {
    "identity" => Link::Identity,
    "log" => Link::Log,
    "logit" => Link::Logit,
    "probit" => Link::Probit,
    "cloglog" => Link::Cloglog,
    "inverse" => Link::Inverse,
    "inverse_squared" => Link::InverseSquared,
    "sqrt" => Link::Sqrt,
});

from_names!(Family: object.family {
    "gaussian" => Family::Gaussian,
    "binomial" => Family::Binomial,
    "poisson" => Family::Poisson,
    "gamma" => Family::Gamma,
    "inverse_gaussian" => Family::InverseGaussian,
    "negative_binomial" => with_fields!(object, Family::NegativeBinomial { theta }),
    "quantile" => with_fields!(object, Family::Quantile { share, width }),
});

impl FromPython for Response {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(Response { family: Family::from_python(object)?, link: field(object, "link")? })
    }
}

from_names!(Quantity: name {
    "linear" => Quantity::Predictor,
    "mean" => Quantity::Mean,
    "response" => Quantity::ResponseResidual,
    "pearson" => Quantity::PearsonResidual,
    "deviance" => Quantity::DevianceResidual,
    "working" => Quantity::WorkingResidual,
});
