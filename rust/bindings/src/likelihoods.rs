//! The core's likelihoods, by name. A new one needs a line here.

use std::sync::Arc;

use pyo3::prelude::*;
use surveyfit_core::model::{
    Accelerated, Exponential, Extreme, Family, Interval, Likelihood, Link, Logistic, Multinomial,
    NegativeBinomial, Normal, Ordinal, Quantity, Response, RowLikelihood,
};

use crate::convert::{FromPython, field, unknown};

impl FromPython for Arc<dyn Likelihood> {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let shares = || field(object, "shares");
        Ok(match field::<String>(object, "name")?.as_str() {
            "glm" => Response::from_python(object)?.compiled(),
            "ordinal" => Ordinal { link: field(object, "link")?, shares: shares()? }.compiled(),
            "multinomial" => Arc::new(Multinomial { shares: shares()? }),
            "exponential" => Exponential.compiled(),
            "weibull" => Accelerated(Extreme).compiled(),
            "lognormal" => Accelerated(Normal).compiled(),
            "loglogistic" => Accelerated(Logistic).compiled(),
            "interval" => Interval { origin: field(object, "origin")? }.compiled(),
            "negative_binomial" => {
                NegativeBinomial { first_theta: field(object, "first_theta")? }.compiled()
            }
            other => return unknown(other),
        })
    }
}

impl FromPython for Link {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(match String::from_python(object)?.as_str() {
            "identity" => Link::Identity,
            "log" => Link::Log,
            "logit" => Link::Logit,
            "probit" => Link::Probit,
            "cloglog" => Link::Cloglog,
            "inverse" => Link::Inverse,
            "inverse_squared" => Link::InverseSquared,
            "sqrt" => Link::Sqrt,
            other => return unknown(other),
        })
    }
}

impl FromPython for Response {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let family = match field::<String>(object, "family")?.as_str() {
            "gaussian" => Family::Gaussian,
            "binomial" => Family::Binomial,
            "poisson" => Family::Poisson,
            "gamma" => Family::Gamma,
            "inverse_gaussian" => Family::InverseGaussian,
            "negative_binomial" => Family::NegativeBinomial { theta: field(object, "theta")? },
            "quantile" => {
                Family::Quantile { share: field(object, "share")?, width: field(object, "width")? }
            }
            other => return unknown(other),
        };
        Ok(Response { family, link: field(object, "link")? })
    }
}

impl FromPython for Quantity {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(match String::from_python(object)?.as_str() {
            "linear" => Quantity::Predictor,
            "mean" => Quantity::Mean,
            "response" => Quantity::ResponseResidual,
            "pearson" => Quantity::PearsonResidual,
            "deviance" => Quantity::DevianceResidual,
            "working" => Quantity::WorkingResidual,
            other => return unknown(other),
        })
    }
}
