//! How a long computation is stopped, and the ways in which it can fail.

use std::time::Instant;

/// A failure that leaves no answer. Reaching a limit is not one: the fit then reports its gap.
#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// The data hold NaN or infinity, or their products overflow.
    NotFinite,
    /// No row has any weight.
    NoRows,
    /// A partition has other columns than the request that it was sent.
    Mismatch,
    /// The sparse columns meet in so many rows that their factor would not fit in memory.
    TooEntangled,
    /// This kind of table has no route for the loss.
    Unsupported,
    /// The caller asked to stop, or the source of the rows failed and holds the reason.
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn require_finite(values: &[f64]) -> Result<()> {
    if values.iter().all(|value| value.is_finite()) { Ok(()) } else { Err(Error::NotFinite) }
}

/// The limits that every loop consults.
#[derive(Clone, Copy)]
pub struct Control<'a> {
    pub deadline: Option<Instant>,
    pub interrupted: &'a (dyn Fn() -> bool + Sync),
    /// Told of the passes so far and the relative gap, which is one until there is a bound.
    pub report: &'a (dyn Fn(usize, f64) + Sync),
}

impl Control<'_> {
    pub const UNLIMITED: Control<'static> = Control { deadline: None, interrupted: &|| false, report: &|_, _| () };

    pub fn seconds_left(&self) -> Option<f64> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()).as_secs_f64())
    }

    /// Whether there is time left; an interruption is an error.
    pub fn may_continue(&self) -> Result<bool> {
        if (self.interrupted)() {
            return Err(Error::Interrupted);
        }
        Ok(self.deadline.is_none_or(|deadline| Instant::now() < deadline))
    }
}
