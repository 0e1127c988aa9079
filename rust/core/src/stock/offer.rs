//! One price in one period: what each stock is worth from then on, and the best order from any opening stock.

use super::{Period, demand::Demand, lattice::Lattice};

/// Among equally good orders the smallest wins, by a cost on each unit of this share of the price.
const TIE_COST: f64 = 1e-8;
/// This many golden sections place the best stock to a millionth of a step.
const SECTIONS: usize = 30;
/// An amount within this share of a pack from a multiple counts as that multiple.
const PACK_ROUNDING: f64 = 1e-9;
/// The worst share of outcomes is cut into this many slices, which places their mean to 0.003 deviations of demand.
const WORST_SLICES: usize = 32;

/// What the later periods earn from each closing stock: `base + slope * stock`, plus a `bend` at each node.
///
/// The straight part is taken exactly. Below the stock that the next period orders up to, it is nearly all there is.
pub struct Future {
    base: f64,
    pub slope: f64,
    pub step: f64,
    pub bends: Vec<f64>,
}

impl Future {
    pub(super) fn new(values: &[f64], slope: f64, lattice: Lattice) -> Self {
        let bends = values.iter().enumerate().map(|(node, value)| value - values[0] - slope * lattice.stock(node));
        Self { base: values[0], ..Self::with_bends(slope, lattice.step, bends.collect()) }
    }

    /// A future in which no stock earns nothing. It needs at least two bends.
    pub fn with_bends(slope: f64, step: f64, bends: Vec<f64>) -> Self {
        Self { base: 0.0, slope, step, bends }
    }

    fn lattice(&self) -> Lattice {
        Lattice { step: self.step, nodes: self.bends.len() }
    }
}

/// What a period maximises: `(1 - risk_weight) * expected + risk_weight * worst - charge * order`.
#[derive(Clone, Copy, Default)]
pub struct Aim {
    pub charge: f64,
    pub risk_weight: f64,
    /// Zero where risk is not asked about.
    pub worst_share: f64,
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
        // The quantiles end short of the far tail, whose demand the mean still holds.
        self.takings_at(self.demand.mean().max(self.period.means[self.slot]), stock, leftover)
    }

    fn takings_at(&self, demand: f64, stock: f64, leftover: f64) -> f64 {
        let (period, price, sold) = (self.period, self.period.prices[self.slot], stock - leftover);
        let short = demand - sold;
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
    aim: Aim,
    /// The demand in each slice of the worst share, from the lowest upwards and from the highest downwards.
    tails: Vec<[f64; 2]>,
    /// The stock to order up to, were there no limits.
    pub best_stock: f64,
}

impl<'a> Offer<'a> {
    pub fn new(period: &'a Period<'a>, slot: usize, future: &'a Future, aim: Aim) -> Self {
        let lattice = future.lattice();
        let (sale, mut bends) = (Sale::new(period, slot), vec![0.0; lattice.nodes]);
        for (sold, &chance) in sale.demand.on_lattice(lattice.step, lattice.nodes).iter().enumerate() {
            if chance > 0.0 {
                bends[sold..].iter_mut().zip(&future.bends).for_each(|(mean, bend)| *mean += chance * bend);
            }
        }
        let slices = if aim.worst_share > 0.0 { WORST_SLICES } else { 0 };
        let levels = (0..slices).map(|slice| aim.worst_share * (slice as f64 + 0.5) / slices as f64);
        let tails = levels.map(|level| [level, 1.0 - level].map(|level| sale.demand.quantile(level))).collect();
        let mut offer = Self { sale, future, lattice, bends, aim, tails, best_stock: 0.0 };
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
        let unserved = period.unserved_penalty * period.prices[slot] * (needed - period.most).max(0.0);
        Choice { value: best.value + period.bonuses[slot] - unserved, ..best }
    }

    fn value(&self, opening: f64, order: f64) -> f64 {
        let (period, mut earned) = (self.sale.period, self.expected(opening + order));
        if self.aim.risk_weight > 0.0 {
            earned += self.aim.risk_weight * (self.worst(opening + order) - earned).min(0.0);
        }
        earned - (period.cost + self.aim.charge + TIE_COST * period.prices[self.sale.slot]) * order
    }

    /// The mean of what a stock earns now and later, before its cost.
    pub fn expected(&self, stock: f64) -> f64 {
        let leftover = self.sale.demand.leftover(stock);
        let later = self.future.base + self.future.slope * leftover + self.lattice.interpolate(&self.bends, stock);
        self.sale.takings(stock, leftover) + later
    }

    /// The same over the worst share of outcomes; infinite without one. Earnings are concave in demand, so the worst
    /// slice that is left is always the lowest or the highest.
    pub fn worst(&self, stock: f64) -> f64 {
        let earned = |slice: usize, end: usize| {
            let Some(demands) = self.tails.get(slice) else { return f64::INFINITY };
            let (future, leftover) = (self.future, (stock - demands[end]).max(0.0));
            let later = future.base + future.slope * leftover + self.lattice.interpolate(&future.bends, leftover);
            self.sale.takings_at(demands[end], stock, leftover) + later
        };
        let (mut taken, mut next, mut total) = ([0, 0], [earned(0, 0), earned(0, 1)], 0.0);
        for _ in 0..WORST_SLICES {
            let end = usize::from(next[1] < next[0]);
            total += next[end];
            taken[end] += 1;
            next[end] = earned(taken[end], end);
        }
        total / WORST_SLICES as f64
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
