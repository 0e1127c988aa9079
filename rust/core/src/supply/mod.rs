//! What today's price and order are worth under a lead time and a shelf life, by a rollout on paths of demand.
//!
//! Later orders follow a [`Rule`], which is tuned for each product on the same paths. Today's decision is then the best
//! one given that rule, which is one step of policy improvement. `docs/explanations/maths.md` has the method.

mod lanes;
mod paths;
mod rollout;
mod run;
mod search;
#[cfg(test)]
mod tests;

pub use rollout::Rollout;

/// The number of paths of demand. It is one less than a prime, as the lattice of their ranks needs.
pub const PATHS: usize = 768;

/// One product over the periods ahead, of which the first is today. A slice has an entry for each period.
pub struct Product<'a> {
    pub price: &'a [f64],
    pub cost: &'a [f64],
    pub salvage: &'a [f64],
    pub shortage_cost: &'a [f64],
    pub holding_cost: &'a [f64],
    /// Whether a unit short forgoes its price. If not, it is bought late.
    pub loses_sale: bool,
    /// The bounds on a later period's order. The upper one is zero where none can be placed.
    pub least: &'a [f64],
    pub most: &'a [f64],
    /// The period in which an order arrives, which never falls, and that in which the next one does.
    pub arrival: &'a [i64],
    pub next_arrival: &'a [i64],
    /// The units that were ordered before today, by the period of their arrival.
    pub due: &'a [f64],
    /// The units on hand, by their last period of sale. The rest of `on_hand` outlasts all the periods.
    pub expiring: &'a [f64],
    pub on_hand: f64,
    pub shelf_life: usize,
    pub sells_newest: bool,
    /// Whether selling ends with the last period.
    pub ends: bool,
    /// Zero allows any amount.
    pub pack_size: f64,
    /// A later order is nothing, or at least this.
    pub smallest_order: f64,
    /// What ordering nothing today loses beyond these periods.
    pub delay_cost: f64,
    /// The periods for which an [`Offer`]'s factors hold.
    pub lasting_periods: usize,
    pub min_service: f64,
    /// Whether demand is in whole units.
    pub is_counted: bool,
    /// For each period, the quantiles of demand at `levels`. Today's are replaced by an [`Offer`]'s.
    pub quantiles: &'a [f32],
    pub levels: &'a [f64],
    /// For each period, the rank of each path's demand, from 0 to `PATHS - 1`.
    pub ranks: &'a [u16],
    /// The stock after the last period is cut into slices at these amounts, which rise from zero.
    pub slices: &'a [f64],
    /// The worth of a unit in each slice, and the chance that it will be discarded.
    pub worths: &'a [f64],
    pub waste_chances: &'a [f64],
}

/// Later orders raise the stock that is projected for their arrival to a target.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    /// The target is the mean demand until the next arrival, plus so many standard deviations of demand until then.
    pub safety: f64,
    /// How far the projected stock counts. Where customers take the newest units, old ones are of less use.
    pub stock_weight: f64,
}

/// A price for today, with its demand.
pub struct Offer<'a> {
    pub price: f64,
    pub mean: f64,
    pub quantiles: &'a [f64],
    /// Factors on later prices and demands, which are 1 unless the price is to last.
    pub later_price: f64,
    pub later_demand: f64,
}

/// What an order maximises: a mix of the mean profit and that of the worst share of paths, less a charge for each unit.
#[derive(Clone, Copy, Default)]
pub struct Aim {
    pub charge: f64,
    pub risk_weight: f64,
    /// Zero if the worst paths are not asked for.
    pub worst_share: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub order: f64,
    pub expected: f64,
    pub worst: f64,
}

/// One period's means over the paths: the order; the units sold, discarded and left; the chances of meeting its demand,
/// and all that its order must cover; and what is discarded, after the last period, of the stock up to that order.
pub type Expectation = [f64; 7];

impl Product<'_> {
    fn periods(&self) -> usize {
        self.price.len()
    }

    /// The periods that the order of period `t` must cover, as far as they are simulated.
    fn cover(&self, t: usize) -> std::ops::Range<usize> {
        let within = |period: i64| (period as usize).min(self.periods());
        within(self.arrival[t])..within(self.next_arrival[t])
    }

    /// Those of them in which its units are still on sale.
    fn fresh_cover(&self, t: usize) -> std::ops::Range<usize> {
        let cover = self.cover(t);
        cover.start..cover.end.min(cover.start.saturating_add(self.shelf_life))
    }

    fn can_order(&self, t: usize) -> bool {
        self.most[t] > 0.0 && (self.arrival[t] as usize) < self.periods()
    }
}
