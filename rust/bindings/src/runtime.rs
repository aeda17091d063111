//! Running a kernel without the GIL, while still answering Ctrl-C.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::thread;
use std::time::Instant;

use pyo3::exceptions::{PyException, PyKeyboardInterrupt, PyValueError};
use pyo3::prelude::*;
use surveyfit_core::Error;
use surveyfit_core::parallel::{Executor, TASKS_RUN};

pyo3::create_exception!(
    surveyfit._core,
    KernelError,
    PyException,
    "A kernel stopped: its arguments are a cause and a message."
);

const SIGNAL_CHECK_MILLISECONDS: u64 = 50;
const MOST_THREADS: usize = 1024;

pub fn run<T: Send>(
    py: Python,
    kernel: impl FnOnce(Executor) -> Result<T, Error> + Send,
) -> PyResult<T> {
    let threads = threads()?;
    let (caller, started) = (thread::current().id(), Instant::now());
    let (last_check, raised) = (AtomicU64::new(0), OnceLock::new());
    // Python runs signal handlers on its main thread only, so helpers just watch the outcome.
    let stop = || {
        if raised.get().is_none() && thread::current().id() == caller {
            let now = started.elapsed().as_millis() as u64;
            if now >= last_check.load(Ordering::Relaxed) + SIGNAL_CHECK_MILLISECONDS {
                last_check.store(now, Ordering::Relaxed);
                if let Some(Err(error)) = Python::try_attach(|py| py.check_signals()) {
                    raised.get_or_init(|| error);
                }
            }
        }
        raised.get().is_some()
    };
    let result =
        py.detach(|| catch_unwind(AssertUnwindSafe(|| kernel(Executor::new(threads, &stop)))));
    match raised.into_inner() {
        Some(error) => Err(error),
        None => result.map_err(panic_to_python)?.map_err(to_python),
    }
}

pub fn to_python(error: Error) -> PyErr {
    let cause = match error {
        Error::Interrupted => return PyKeyboardInterrupt::new_err(()),
        Error::Invalid(message) => return PyValueError::new_err(message),
        Error::NoRoom { bytes } => {
            let gigabytes = bytes as f64 / 1e9;
            return survey_error(format!(
                "This needs a table of {gigabytes:.1} GB, which does not fit in memory. Use fewer \
                 groups, levels, points or replicates at a time."
            ));
        }
        Error::NoConvergence { .. } => "no_convergence",
        Error::NoValidStart => "no_valid_start",
        Error::Overflow => "overflow",
    };
    KernelError::new_err((cause, error.to_string()))
}

/// PyO3's own exception for a panic is no `Exception`, so it would pass most handlers.
fn panic_to_python(payload: Box<dyn Any + Send>) -> PyErr {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let reason = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no reason given");
    survey_error(format!(
        "A kernel failed ({reason}). That is a fault in surveyfit: please report it."
    ))
}

fn survey_error(message: String) -> PyErr {
    let make = |py: Python| {
        let class = py.import("surveyfit._errors")?.getattr("SurveyError")?;
        Ok(PyErr::from_value(class.call1((message,))?))
    };
    Python::attach(make).unwrap_or_else(|error: PyErr| error)
}

/// Whether a table of numbers with these lengths fits in memory.
#[pyfunction]
pub fn has_room(lengths: Vec<usize>) -> bool {
    surveyfit_core::memory::require_room(&lengths).is_ok()
}

#[pyfunction]
pub fn tasks_run() -> usize {
    TASKS_RUN.load(Ordering::Relaxed)
}

#[pyfunction]
pub fn threads() -> PyResult<usize> {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
    let setting = std::env::var("SURVEYFIT_THREADS").unwrap_or_default();
    match setting.trim().parse() {
        Ok(threads @ 1..=MOST_THREADS) => Ok(threads),
        _ if setting.is_empty() => Ok(*CORES),
        _ => Err(survey_error(format!(
            "SURVEYFIT_THREADS is {setting:?}; set it to a whole number from 1 to {MOST_THREADS}, or unset it."
        ))),
    }
}
