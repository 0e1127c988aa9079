//! Long native work without the GIL, that still stops for Ctrl-C.

use fractile_core::control::{Control, Error, Result};
use pyo3::exceptions::{PyFloatingPointError, PyValueError};
use pyo3::prelude::*;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

const POLL_MILLISECONDS: u64 = 50;

/// Run `work`, which may store a Python error as its reason for ending with `Error::Interrupted`.
pub fn run<T: Send>(
    py: Python,
    time_limit: Option<f64>,
    work: impl FnOnce(&Control, &OnceLock<PyErr>) -> Result<T> + Send,
) -> PyResult<T> {
    let (caller, start) = (std::thread::current().id(), Instant::now());
    let (reason, next_poll) = (OnceLock::new(), AtomicU64::new(POLL_MILLISECONDS));
    let interrupted = || {
        let now = start.elapsed().as_millis() as u64;
        // Python shows signals to its main thread only, and taking the GIL is not free.
        if now >= next_poll.load(Ordering::Relaxed) && std::thread::current().id() == caller {
            next_poll.store(now + POLL_MILLISECONDS, Ordering::Relaxed);
            if let Err(error) = Python::attach(|py| py.check_signals()) {
                reason.get_or_init(|| error);
            }
        }
        reason.get().is_some()
    };
    let deadline = time_limit.and_then(|seconds| start.checked_add(Duration::try_from_secs_f64(seconds).ok()?));
    let result = py.detach(|| work(&Control { deadline, interrupted: &interrupted }, &reason));
    match (reason.into_inner(), result) {
        (Some(error), _) => Err(error),
        (None, Ok(value)) => Ok(value),
        (None, Err(Error::NoRows)) => Err(PyValueError::new_err("There is no row with a positive weight.")),
        (None, Err(_)) => Err(PyFloatingPointError::new_err("the data hold NaN or infinity, or overflow")),
    }
}
