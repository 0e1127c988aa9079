//! The samples of a table that a fit steers by.

use crate::control::{Error, Result, require_finite};
use crate::order::median;
use crate::passes::{Census, Draw, Rows};
use crate::table::{OwnedTable, spread_indices};

pub struct Samples {
    /// A few rows, for estimates that only steer the search.
    pub probe: OwnedTable,
    /// Enough rows to whiten by, where they are a third of the data at most.
    pub large: Option<OwnedTable>,
    /// Where those are drawn by weight, a probe that is not.
    even: Option<OwnedTable>,
}

impl Samples {
    pub fn new(rows: &dyn Rows, census: Census) -> Result<Self> {
        let (len, width) = rows.shape();
        let count = (len / 32).clamp(8192, 1 << 18).max(100 * width);
        let draw = if census.is_even() && rows.table().is_some() { Draw::Evenly } else { Draw::ByWeight };
        let large = if len >= 3 * count { Some(rows.sample(count, draw)?) } else { None };
        let few = (len / 16).clamp(256, 2048);
        let own_draw = if census.is_even() { Draw::Evenly } else { Draw::ByWeight };
        let probe = large.as_ref().map_or_else(|| rows.sample(few, draw), |large| large.sample(few, own_draw))?;
        if probe.y.is_empty() {
            return Err(Error::NoRows);
        }
        require_finite(&probe.x).and(require_finite(&probe.y))?;
        let even = (!census.is_even() && few < len).then(|| rows.sample(few, Draw::Evenly)).transpose()?;
        Ok(Self { probe, large, even })
    }

    /// A probe in which a row is as likely as any other, for counting rows.
    pub fn even_probe(&self) -> &OwnedTable {
        self.even.as_ref().unwrap_or(&self.probe)
    }

    /// A typical value of each column.
    pub fn medians(&self) -> Vec<f64> {
        let OwnedTable { x, width, y, .. } = &self.probe;
        (0..*width)
            .map(|j| median(&mut Vec::from_iter(spread_indices(y.len(), 63).map(|i| x[i * width + j]))))
            .collect()
    }
}
