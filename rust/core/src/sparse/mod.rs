//! Tables whose columns are mostly zeros, such as the indicators of labels, beside a few that are dense.
//!
//! Nothing here grows with the rows times the sparse columns.

mod basis;
mod columns;
mod gram;
mod interval;
mod rows;
mod table;

pub use basis::SparseBasis;
pub use columns::{PenaltyRow, Source};
pub use gram::factor_gram;
pub use interval::{Interval, score_room};
pub use rows::SparseRows;
pub use table::SparseTable;
