//! One block of paths, taken through the periods: order, receive, sell, discard, hold.
//!
//! Units expire in the order of their arrival. So while the oldest sell first, the whole stock is told by two running
//! totals: the units that have arrived, and those that have gone.

use super::Product;
use super::lanes::Lanes;

/// What happened in one period.
#[derive(Clone, Copy, Default)]
pub struct Step {
    pub order: Lanes,
    pub short: Lanes,
    pub discarded: Lanes,
    /// The units that have arrived so far, those on hand today included, and those that have gone.
    pub arrived: Lanes,
    pub gone: Lanes,
    /// Money in less money out, so far.
    pub cash: Lanes,
}

/// The decisions that a run follows.
pub struct Course {
    pub order: f64,
    /// For each period: the price, the stock that its order aims for, and the mean demand that the rule projects with.
    pub prices: Vec<f64>,
    pub targets: Vec<f64>,
    pub means: Vec<f64>,
    /// For each period, the projected stock from which it orders nothing.
    pub triggers: Vec<f64>,
    /// For each period, the factor on its paths of demand.
    pub factors: Vec<f64>,
    pub stock_weight: f64,
}

pub struct Run {
    pub steps: Vec<Step>,
    /// The cash, with the worth of the stock that is left at the end.
    pub profit: Lanes,
    /// Where the newest sell first: the stock by its last period of sale, and then all that outlasts the periods.
    lots: Vec<Lanes>,
    /// How much of today's stock has expired by each period's end.
    expired: Vec<f64>,
}

/// The sum, over the slices of `stock`, of each one's units times its entry in `values`.
#[inline(always)]
pub fn over_slices(stock: Lanes, slices: &[f64], values: &[f64]) -> Lanes {
    let (mut total, mut before) = (Lanes::default(), 0.0);
    let most = f64::from(stock.0.into_iter().fold(0.0, |most: f32, units| if units > most { units } else { most }));
    for (&start, &value) in slices.iter().zip(values).take_while(|slice| *slice.0 < most) {
        if value != before {
            total = total + Lanes::all(value - before) * (stock - Lanes::all(start)).positive();
        }
        before = value;
    }
    total
}

impl Run {
    pub fn of(product: &Product) -> Self {
        let periods = product.periods();
        let expired = product.expiring.iter().scan(0.0, |total, units| {
            *total += units;
            Some(*total)
        });
        Self {
            steps: vec![Step::default(); periods],
            profit: Lanes::default(),
            lots: vec![Lanes::default(); if product.sells_newest { periods + 1 } else { 0 }],
            expired: expired.collect(),
        }
    }

    /// The units that are past their life at the end of period `t`, whether they were sold or not.
    #[inline(always)]
    fn expired_by(&self, product: &Product, t: usize) -> Lanes {
        match (t + 1).checked_sub(product.shelf_life) {
            Some(arrival) => self.steps[arrival].arrived,
            None => Lanes::all(self.expired[t]),
        }
    }

    /// Carries the running total of arrivals on from the period `known` to the period `last`.
    #[inline(always)]
    fn extend(&mut self, product: &Product, known: &mut usize, last: usize) {
        while *known < last {
            *known += 1;
            self.steps[*known].arrived = self.steps[*known - 1].arrived + Lanes::all(product.due[*known]);
        }
    }

    /// The rule's order in period `t`: its target, less the stock that mean demand would leave until the arrival.
    #[inline(always)]
    fn rule_order(&self, product: &Product, course: &Course, t: usize, mut gone: Lanes) -> Lanes {
        let arrival = product.arrival[t] as usize;
        for u in t..arrival {
            gone = (gone + Lanes::all(course.means[u])).min(self.steps[u].arrived).max(self.expired_by(product, u));
        }
        let projected = self.steps[arrival].arrived - gone;
        let mut need = (Lanes::all(course.targets[t]) - Lanes::all(course.stock_weight) * projected).positive();
        if product.pack_size > 0.0 {
            let (pack, half_unit) = (product.pack_size as f32, product.pack_size.min(1.0) as f32 / 2.0);
            need = need.map(|need| ((need - half_unit) * pack.recip()).ceil() * pack).positive();
        }
        if product.smallest_order > 0.0 {
            let smallest = product.smallest_order as f32;
            let trigger = (course.triggers[t] * course.factors[arrival]) as f32;
            need = need
                .with(projected, |need, stock| if need > 0.0 && stock < trigger { need.max(smallest) } else { 0.0 });
        }
        need.max(Lanes::all(product.least[t])).min(Lanes::all(product.most[t]))
    }

    /// Sells from the newest lot to the oldest, and returns what is left of the lot that expires in period `t`.
    #[inline(always)]
    fn sell_newest(&mut self, product: &Product, t: usize, received: Lanes, mut sold: Lanes) -> Lanes {
        let newest = t.saturating_add(product.shelf_life - 1).min(product.periods());
        self.lots[newest] = self.lots[newest] + received;
        for lot in self.lots[t..=newest].iter_mut().rev() {
            let taken = lot.min(sold);
            (*lot, sold) = (*lot - taken, sold - taken);
        }
        self.lots[t]
    }

    #[inline(always)]
    pub fn follow(&mut self, product: &Product, course: &Course, demand: &[Lanes]) {
        let periods = product.periods();
        if product.sells_newest {
            self.lots.iter_mut().zip(product.expiring).for_each(|(lot, &units)| *lot = Lanes::all(units));
            self.lots[periods] = Lanes::all(product.on_hand - self.expired[periods - 1]).positive();
        }
        let (mut gone, mut cash, mut known) = (Lanes::default(), Lanes::default(), 0);
        let mut arrived_before = Lanes::all(product.on_hand);
        self.steps[0].arrived = Lanes::all(product.on_hand + product.due[0]);
        for (t, &demand) in demand.iter().enumerate() {
            let (arrival, mut order) = (product.arrival[t] as usize, Lanes::default());
            if arrival < periods && (t == 0 || product.most[t] > 0.0) {
                self.extend(product, &mut known, arrival);
                order = if t == 0 { Lanes::all(course.order) } else { self.rule_order(product, course, t, gone) };
                self.steps[arrival].arrived = self.steps[arrival].arrived + order;
                cash = cash - Lanes::all(product.cost[t]) * order;
            } else if t == 0 {
                // A given order that comes too late is paid for, and salvaged.
                order = Lanes::all(course.order);
                cash = Lanes::all((product.salvage[periods - 1] - product.cost[0]) * course.order);
            }
            self.extend(product, &mut known, t);
            let (arrived, price) = (self.steps[t].arrived, course.prices[t]);
            let demand = demand * Lanes::all(course.factors[t]);
            let sold = demand.min(arrived - gone);
            gone = gone + sold;
            let discarded = if product.sells_newest {
                self.sell_newest(product, t, arrived - arrived_before, sold)
            } else {
                (self.expired_by(product, t) - gone).positive()
            };
            (gone, arrived_before) = (gone + discarded, arrived);
            let (short, of_short) = (demand - sold, if product.loses_sale { 0.0 } else { price });
            cash = cash + Lanes::all(price) * sold + Lanes::all(of_short - product.shortage_cost[t]) * short
                - Lanes::all(product.holding_cost[t]) * (arrived - gone)
                + Lanes::all(product.salvage[t]) * discarded;
            self.steps[t] = Step { order, short, discarded, arrived, gone, cash };
        }
        self.profit = cash + over_slices(arrived_before - gone, product.slices, product.worths);
    }
}
