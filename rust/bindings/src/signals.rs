//! Long native work without the GIL, that still stops for Ctrl-C.

use fractile_core::control::{Control, Error, Result};
use pyo3::exceptions::{PyFloatingPointError, PyValueError};
use pyo3::prelude::*;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

const POLL_MILLISECONDS: u64 = 50;

/// The first Python error, which is why the work ended with `Error::Interrupted`.
#[derive(Default)]
pub struct Reason(OnceLock<PyErr>);

impl Reason {
    /// Call into Python from native work, and keep its error if it has one.
    pub fn call<T>(&self, python: impl FnOnce(Python) -> PyResult<T>) -> Result<T> {
        Python::attach(python).map_err(|error| {
            self.0.get_or_init(|| error);
            Error::Interrupted
        })
    }
}

pub fn run<T: Send>(
    py: Python,
    time_limit: Option<f64>,
    work: impl FnOnce(&Control, &Reason) -> Result<T> + Send,
) -> PyResult<T> {
    run_reporting(py, time_limit, None, work)
}

/// As `run`. Whenever it looks for signals, it also calls `listener` with the work's latest passes and gap.
pub fn run_reporting<T: Send>(
    py: Python,
    time_limit: Option<f64>,
    listener: Option<&Py<PyAny>>,
    work: impl FnOnce(&Control, &Reason) -> Result<T> + Send,
) -> PyResult<T> {
    let (passes, gap) = (AtomicUsize::new(0), AtomicU64::new(1f64.to_bits()));
    let report = |new_passes: usize, new_gap: f64| {
        passes.store(new_passes, Ordering::Relaxed);
        gap.store(if new_gap < 1.0 { new_gap.max(0.0) } else { 1.0 }.to_bits(), Ordering::Relaxed);
    };
    let poll = |py: Python| {
        let progress = (passes.load(Ordering::Relaxed), f64::from_bits(gap.load(Ordering::Relaxed)));
        py.check_signals().and_then(|()| listener.map_or(Ok(()), |listener| listener.call1(py, progress).map(drop)))
    };
    let (caller, start) = (std::thread::current().id(), Instant::now());
    let (reason, next_poll) = (Reason::default(), AtomicU64::new(POLL_MILLISECONDS));
    let interrupted = || {
        let now = start.elapsed().as_millis() as u64;
        // Python shows signals to its main thread only, and taking the GIL is not free.
        if now >= next_poll.load(Ordering::Relaxed) && std::thread::current().id() == caller {
            next_poll.store(now + POLL_MILLISECONDS, Ordering::Relaxed);
            return reason.call(poll).is_err() || reason.0.get().is_some();
        }
        reason.0.get().is_some()
    };
    let deadline = time_limit.and_then(|seconds| start.checked_add(Duration::try_from_secs_f64(seconds).ok()?));
    let result = py.detach(|| work(&Control { deadline, interrupted: &interrupted, report: &report }, &reason));
    match (reason.0.into_inner(), result) {
        (Some(error), _) => Err(error),
        (None, Ok(value)) => Ok(value),
        (None, Err(Error::NoRows)) => Err(PyValueError::new_err("There is no row with a positive weight.")),
        (None, Err(Error::Mismatch)) => Err(PyValueError::new_err("A partition has other columns than declared.")),
        (None, Err(Error::Unsupported)) => {
            Err(PyValueError::new_err("This kind of table cannot be fitted with this loss."))
        }
        (None, Err(Error::TooEntangled)) => Err(PyValueError::new_err(
            "So many labels or sparse columns share rows that the fit would need over 2 GB for their products. \
             Leave out a column of labels, or merge its rare labels.",
        )),
        (None, Err(_)) => Err(PyFloatingPointError::new_err("the data hold NaN or infinity, or overflow")),
    }
}
