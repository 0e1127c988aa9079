//! One pass over the rows at a point: the loss there, and the row weights that attain it.
//!
//! The solvers evaluate the loss through this, so the passes of a search are also those of its proof.

use crate::control::{Error, Result};
use crate::linalg::{Sum, dot};
use crate::objective::Loss;
use crate::passes::{Binned, Grain, Ranking, Rows, Shortlist, Sums};
use crate::table::{Centre, OwnedTable, Table};
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

/// The addresses of some rows and of a loss. Row weights that one such pair allows say nothing of another.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Subject(*const (), *const Loss);

/// A linear function that lies below the loss everywhere, and touches it at `coefs`.
pub struct Support {
    pub(super) subject: Subject,
    /// Whether it was read from a working set, whose loss may be lower than that of all the rows.
    pub(super) is_partial: bool,
    coefs: Vec<Vec<f64>>,
    sums: Vec<Sums>,
    value: Sum,
    excess: f64,
    shift: f64,
}

impl Support {
    /// Each node's working coefficients.
    pub fn coefs(&self) -> &[Vec<f64>] {
        &self.coefs
    }

    /// Each node's `q . y` and `X'q`.
    pub fn sums(&self) -> &[Sums] {
        &self.sums
    }

    /// The linear function's value at `coefs`.
    pub fn value(&self) -> Sum {
        self.value
    }

    /// The loss at `coefs`. It is that value, but across machines an upper bound slightly above it.
    pub fn loss(&self) -> Sum {
        let mut loss = self.value;
        loss.add(self.excess);
        loss
    }

    /// What to add to the intercept, for a loss that ignores it.
    pub fn shift(&self) -> f64 {
        self.shift
    }

    /// Working coefficients with that shift.
    pub fn shifted(&self, coef: &[f64]) -> Vec<f64> {
        [&[coef[0] + self.shift], &coef[1..]].concat()
    }
}

/// A support, with the order of the tail where the loss has one. That is large, so it is not kept for long.
pub struct Reading {
    pub(super) support: Rc<Support>,
    pub(super) ranking: Option<Ranking>,
    pub binned: Option<Binned>,
}

impl Reading {
    pub fn support(&self) -> &Rc<Support> {
        &self.support
    }

    /// Whether a finer pass at the same point would tell more.
    pub fn is_coarse(&self) -> bool {
        self.binned.is_some_and(|binned| binned.grain == Grain::Coarse)
    }

    /// The number of rows with some rank weight, if their exact order is known.
    pub fn tail_len(&self) -> Option<usize> {
        self.ranking.as_ref().map(Ranking::tail_len)
    }
}

pub struct Reader<'a> {
    pub(super) rows: &'a dyn Rows,
    pub(super) centre: &'a Centre,
    pub(super) mass: f64,
    totals: &'a OnceCell<Sums>,
    loss: &'a Loss,
    shortlist: RefCell<Shortlist>,
    /// For a working set, what it stands in for.
    whole: Option<Subject>,
}

impl<'a> Reader<'a> {
    /// `mass` is the rows' total weight. `totals` keeps their weighted sums for other readers of these rows.
    pub fn new(rows: &'a dyn Rows, centre: &'a Centre, mass: f64, totals: &'a OnceCell<Sums>, loss: &'a Loss) -> Self {
        Self { rows, centre, mass, totals, loss, shortlist: RefCell::default(), whole: None }
    }

    /// A reader of `rows`, which have this reader's totals around `centre`, and whose row weights are all allowed here.
    pub(super) fn relaxed<'r>(&'r self, rows: &'r OwnedTable, centre: &'r Centre) -> Reader<'r> {
        Reader { whole: Some(self.subject()), ..Reader::new(rows, centre, self.mass, self.totals, self.loss) }
    }

    pub fn loss(&self) -> &'a Loss {
        self.loss
    }

    pub fn rows(&self) -> &'a dyn Rows {
        self.rows
    }

    pub(super) fn subject(&self) -> Subject {
        self.whole.unwrap_or(Subject(std::ptr::from_ref(self.rows).cast(), self.loss))
    }

    /// The table that a reading's ranking refers to, and that ranking.
    pub fn ranked<'r>(&'r self, reading: &'r Reading) -> Option<(Table<'r>, &'r Ranking)> {
        let ranking = reading.ranking.as_ref()?;
        Some((ranking.fetched.as_ref().map(OwnedTable::view).or_else(|| self.rows.table())?, ranking))
    }

    pub fn read(&self, coefs: Vec<Vec<f64>>) -> Result<Reading> {
        self.read_to(coefs, Grain::Fine)
    }

    pub fn read_to(&self, coefs: Vec<Vec<f64>>, grain: Grain) -> Result<Reading> {
        let mut binned = None;
        let (mut sums, mut excess, mut shift, mut ranking) = (Vec::new(), 0.0, 0.0, None);
        match self.loss {
            Loss::Check(nodes) => {
                for (node, coef) in nodes.iter().zip(&coefs) {
                    let mut mean = Sums::zeros(coef.len() - 1);
                    mean.add_scaled(node.weight / self.mass, &self.rows.check_sums(self.centre, coef, node.level)?);
                    sums.push(mean);
                }
            }
            Loss::Deviation { level } => {
                let totals = self.totals()?;
                let (centre, coef, share) = (self.centre, &coefs[0], 1.0 - level);
                let mut tail = match self.rows.table() {
                    Some(table) if !matches!(grain, Grain::Deep(_)) => {
                        self.shortlist.borrow_mut().tail(&table, centre, coef, share, self.mass)
                    }
                    _ => self.rows.tail(centre, coef, share, self.mass, grain)?,
                };
                tail.sums.add_scaled(-1.0 / self.mass, totals);
                binned = tail.binned;
                (sums, excess, shift, ranking) = (vec![tail.sums], tail.excess, tail.mean, tail.ranking);
            }
            Loss::Squares => return Err(Error::Unsupported),
        }
        Ok(Reading { support: self.support(coefs, sums, excess, shift)?, ranking, binned })
    }

    /// The support at `coefs` that has these sums for each node.
    pub(super) fn support(
        &self,
        coefs: Vec<Vec<f64>>,
        sums: Vec<Sums>,
        excess: f64,
        shift: f64,
    ) -> Result<Rc<Support>> {
        let mut value = Sum::default();
        for (sums, coef) in sums.iter().zip(&coefs) {
            value.add_scaled(1.0, sums.y);
            value.add(-dot(&sums.x, coef));
        }
        if !(value.value() + excess).is_finite() {
            return Err(Error::NotFinite);
        }
        let (subject, is_partial) = (self.subject(), self.whole.is_some());
        Ok(Rc::new(Support { subject, is_partial, coefs, sums, value, excess, shift }))
    }

    pub(super) fn totals(&self) -> Result<&'a Sums> {
        if let Some(totals) = self.totals.get() {
            return Ok(totals);
        }
        let totals = self.rows.totals(self.centre)?;
        // The tail cannot be ranked among values that are not numbers.
        let is_finite = totals.x.iter().all(|sum| sum.is_finite()) && totals.y.value().is_finite();
        if is_finite { Ok(self.totals.get_or_init(|| totals)) } else { Err(Error::NotFinite) }
    }
}
