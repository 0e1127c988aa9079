//! One price in one period: what each stock is worth from then on, and the best order from any opening stock.

use super::{Period, demand::Demand, lattice::Lattice};

/// Among equally good orders the smallest wins, by a cost on each unit of this share of the price.
const TIE_COST: f64 = 1e-8;
/// A unit that the service floor lacks costs this many times the price, so earlier periods build stock if they can.
const UNSERVED_COST: f64 = 1e3;
/// This many golden sections place the best stock to a millionth of a step.
const SECTIONS: usize = 30;
/// An amount within this share of a pack from a multiple counts as that multiple.
const PACK_ROUNDING: f64 = 1e-9;
/// A smaller chance is rounding, so the first unit stands for a leftover.
const LEAST_CHANCE_OF_LEFTOVER: f64 = 1e-9;

/// What the later periods earn from each closing stock: `base + slope * stock`, plus a `bend` at each node.
///
/// The straight part is taken exactly. Below the stock that the next period orders up to, it is nearly all there is.
pub struct Future {
    base: f64,
    slope: f64,
    bends: Vec<f64>,
}

impl Future {
    pub fn new(values: &[f64], slope: f64, lattice: Lattice) -> Self {
        let bends = values.iter().enumerate().map(|(node, value)| value - values[0] - slope * lattice.stock(node));
        Self { base: values[0], slope, bends: bends.collect() }
    }

    pub fn salvage(salvage: f64, lattice: Lattice) -> Self {
        Self { base: 0.0, slope: salvage, bends: vec![0.0; lattice.nodes] }
    }

    /// The mean worth of one more unit, where these chances leave any.
    pub fn worth_of_unit(&self, chances: &[f64], lattice: Lattice) -> f64 {
        let rise = |node: usize| (self.bends[node] - self.bends[node - 1]) / lattice.step;
        let (total, weighted) = (1..lattice.nodes)
            .fold((0.0, 0.0), |(total, weighted), node| (total + chances[node], weighted + chances[node] * rise(node)));
        self.slope + if total > LEAST_CHANCE_OF_LEFTOVER { weighted / total } else { rise(1) }
    }
}

/// One price's demand and money, in its own period alone.
pub struct Sale<'a> {
    pub period: &'a Period<'a>,
    pub slot: usize,
    pub demand: Demand<'a>,
}

impl<'a> Sale<'a> {
    pub fn new(period: &'a Period<'a>, slot: usize) -> Self {
        let count = period.levels.len();
        Self { period, slot, demand: Demand::new(period.levels, &period.quantiles[slot * count..][..count]) }
    }

    /// Revenue, less the costs of shortage and of holding, from a stock and the leftover that it expects.
    pub fn takings(&self, stock: f64, leftover: f64) -> f64 {
        let (period, price, sold) = (self.period, self.period.prices[self.slot], stock - leftover);
        // The quantiles end short of the far tail, whose demand the mean still holds.
        let short = self.demand.mean().max(period.means[self.slot]) - sold;
        let for_short = if period.loses_sale { 0.0 } else { price } - period.shortage_cost;
        price * sold + for_short * short - period.holding_cost * leftover
    }
}

#[derive(Clone, Copy)]
pub struct Choice {
    pub slot: usize,
    pub order: f64,
    pub value: f64,
}

pub struct Offer<'a> {
    sale: Sale<'a>,
    future: &'a Future,
    lattice: Lattice,
    /// For the stock of each node, the mean of the future's bend at what it leaves.
    bends: Vec<f64>,
    /// The stock to order up to, were there no limits.
    best_stock: f64,
}

impl<'a> Offer<'a> {
    pub fn new(period: &'a Period<'a>, slot: usize, future: &'a Future, lattice: Lattice) -> Self {
        let (sale, mut bends) = (Sale::new(period, slot), vec![0.0; lattice.nodes]);
        for (sold, &chance) in sale.demand.on_lattice(lattice.step, lattice.nodes).iter().enumerate() {
            if chance > 0.0 {
                bends[sold..].iter_mut().zip(&future.bends).for_each(|(mean, bend)| *mean += chance * bend);
            }
        }
        let mut offer = Self { sale, future, lattice, bends, best_stock: 0.0 };
        offer.best_stock = offer.peak();
        offer
    }

    /// The best allowed order is the least, or lies within two packs of the best stock.
    pub fn choose(&self, opening: f64) -> Choice {
        let (period, slot) = (self.sale.period, self.sale.slot);
        let (pack, needed, wanted) = (period.pack_size, period.floors[slot] - opening, self.best_stock - opening);
        let in_packs = if pack > 0.0 { (needed / pack - PACK_ROUNDING).ceil() * pack } else { needed };
        let least = in_packs.max(period.least).min(period.most);
        let (nearest, reach) = if pack > 0.0 { ((wanted / pack).floor() * pack, -1..=2) } else { (wanted, 0..=0) };

        let (mut best, mut last) = (Choice { slot, order: least, value: f64::NEG_INFINITY }, f64::NAN);
        for packs in reach {
            let order = (nearest + f64::from(packs) * pack).max(least).min(period.most);
            if order != last {
                let value = self.value(opening, order);
                best = if value > best.value { Choice { slot, order, value } } else { best };
            }
            last = order;
        }
        let unserved = UNSERVED_COST * period.prices[slot] * (needed - period.most).max(0.0);
        Choice { value: best.value + period.bonuses[slot] - unserved, ..best }
    }

    fn value(&self, opening: f64, order: f64) -> f64 {
        let (period, stock) = (self.sale.period, opening + order);
        let leftover = self.sale.demand.leftover(stock);
        let later = self.future.base + self.future.slope * leftover + self.lattice.interpolate(&self.bends, stock);
        self.sale.takings(stock, leftover) + later - (period.cost + TIE_COST * period.prices[self.sale.slot]) * order
    }

    /// The best node, and then the best stock between its neighbours.
    fn peak(&self) -> f64 {
        let value = |stock: f64| self.value(0.0, stock);
        let nodes = (0..self.lattice.nodes).map(|node| self.lattice.stock(node)).map(|stock| (stock, value(stock)));
        let (node, at_node) =
            nodes.fold((0.0, f64::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best });

        let ratio = (5f64.sqrt() - 1.0) / 2.0;
        let (mut far, mut near) = ((node - self.lattice.step).max(0.0), node + self.lattice.step);
        let mut inner = far + ratio * (near - far);
        let mut at_inner = value(inner);
        for _ in 0..SECTIONS {
            let trial = near + ratio * (far - near);
            let at_trial = value(trial);
            if at_trial > at_inner {
                (near, inner, at_inner) = (inner, trial, at_trial);
            } else {
                (far, near) = (near, trial);
            }
        }
        // The upper end is on the safe side of a demand that is certain.
        if at_inner > at_node { near.max(far) } else { node }
    }
}
