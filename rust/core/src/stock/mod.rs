//! Prices and orders for consecutive periods whose leftovers carry over: a dynamic program over the stock, after
//! Federgruen and Heching. A pass backwards finds the best choice from each opening stock. One forwards follows
//! those choices from the stock on hand, and so finds what to expect of each period.

mod demand;
mod lattice;
mod offer;

pub use demand::expected_leftover;
use lattice::Lattice;
pub use offer::{Aim, Future};
use offer::{Choice, Offer, Sale};

/// A lattice has at most this many nodes for each period, within these bounds. Work grows with their square.
const NODES_FOR_PERIOD: usize = 64;
const NODES: (usize, usize) = (512, 4096);
/// An order that ends above this share of the lattice might have gone higher, so the lattice grows.
const CROWDED_SHARE: f64 = 0.9;
/// Stocks with less chance than this are not followed, and those with less than the second crowd nothing.
const NO_CHANCE: f64 = 1e-12;
const REMOTE_CHANCE: f64 = 1e-6;
/// A later price must gain this share to beat an earlier one.
const PRICE_GAIN: f64 = 1e-12;

/// One period. `prices`, `means`, `bonuses` and `floors` have an entry for each *slot*: a price that may be charged.
pub struct Period<'a> {
    pub prices: &'a [f64],
    pub means: &'a [f64],
    /// What sways the choice of a price, beside its profit. Minus infinity bars it.
    pub bonuses: &'a [f64],
    /// The least stock that meets `min_service`.
    pub floors: &'a [f64],
    pub levels: &'a [f64],
    /// Demand at those levels, one slot after another.
    pub quantiles: &'a [f64],
    pub cost: f64,
    pub shortage_cost: f64,
    pub holding_cost: f64,
    pub loses_sale: bool,
    /// Of the order; both are whole packs.
    pub least: f64,
    pub most: f64,
    /// Zero allows any amount.
    pub pack_size: f64,
    pub min_service: f64,
    /// What each unit that the service floor lacks counts against a choice, as a multiple of the price.
    pub unserved_penalty: f64,
    /// Whether demand's quantiles stand for counts, so that a stock of k meets all of it up to k + 1/2.
    pub is_counted: bool,
    /// The finest step between stocks that is worth its time, and a first guess of the highest stock.
    pub step: f64,
    pub top: f64,
}

/// Each period needs a slot that is not barred, and `step` and `top` must be above zero and finite.
pub struct Chain<'a> {
    pub periods: Vec<Period<'a>>,
    pub on_hand: f64,
    /// Of what the last period leaves.
    pub salvage: f64,
}

/// The means for one period. The first period's price and order are certain.
#[derive(Clone, Copy, Default)]
pub struct Expected {
    pub price: f64,
    pub order: f64,
    pub demand: f64,
    /// Money in less money out, within the period.
    pub profit: f64,
    pub in_stock: f64,
    pub closing_stock: f64,
}

/// What an order earns, in its own period and through its leftovers.
pub struct Outcome {
    pub order: f64,
    pub expected: f64,
    /// The mean of the worst share of outcomes.
    pub worst: f64,
    /// The stock to order up to, were there no limits.
    pub best_stock: f64,
}

impl Period<'_> {
    /// The outcomes of these orders at one price, or else that of the best allowed order.
    pub fn outcomes(
        &self,
        slot: usize,
        opening: f64,
        future: &Future,
        aim: Aim,
        orders: Option<&[f64]>,
    ) -> Vec<Outcome> {
        let offer = Offer::new(self, slot, future, aim);
        let outcome = |&order: &f64| {
            let (expected, paid) = (offer.expected(opening + order), self.cost * order);
            let worst = offer.worst(opening + order).min(expected);
            Outcome { order, expected: expected - paid, worst: worst - paid, best_stock: offer.best_stock }
        };
        orders
            .map_or_else(|| vec![outcome(&offer.choose(opening).order)], |orders| orders.iter().map(outcome).collect())
    }
}

/// What the pass backwards finds for one period.
struct Stage {
    /// The nodes of the period before; in the first period, the stock on hand alone.
    openings: Vec<f64>,
    /// For each of those.
    choices: Vec<Choice>,
    future: Future,
}

impl Chain<'_> {
    /// Each period's means, and what its leftovers earn. None if orders outgrow every lattice, as when buying for
    /// salvage pays.
    pub fn plan(&self) -> Option<Vec<(Expected, Future)>> {
        let most_nodes = (NODES_FOR_PERIOD * self.periods.len()).clamp(NODES.0, NODES.1);
        let mut tops: Vec<f64> = self.periods.iter().map(|period| period.top).collect();
        while tops.iter().all(|top| top.is_finite()) {
            // A period may find all that an earlier one has held.
            let mut highest = self.on_hand;
            let lattices: Vec<Lattice> = (self.periods.iter().zip(&tops))
                .map(|(period, &top)| {
                    highest = highest.max(top);
                    Lattice::reaching(highest, period.step, most_nodes)
                })
                .collect();
            let stages = self.stages(&lattices);
            match self.follow(&stages, &lattices) {
                Ok(expected) => {
                    return Some(expected.into_iter().zip(stages.into_iter().map(|stage| stage.future)).collect());
                }
                // A stock that goes on rising would crowd each later period in turn.
                Err(Crowded(t)) => {
                    (t..tops.len()).for_each(|later| tops[later] = tops[later].max(2.0 * lattices[t].top()))
                }
            }
        }
        None
    }

    fn stages(&self, lattices: &[Lattice]) -> Vec<Stage> {
        let mut stages: Vec<Stage> = Vec::with_capacity(lattices.len());
        for (t, (period, &lattice)) in self.periods.iter().zip(lattices).enumerate().rev() {
            let future = match stages.last() {
                None => Future::with_bends(self.salvage, lattice.step, vec![0.0; lattice.nodes]),
                Some(next) => {
                    let values: Vec<f64> = next.choices.iter().map(|choice| choice.value).collect();
                    Future::new(&values, self.periods[t + 1].cost, lattice)
                }
            };
            let openings = match t.checked_sub(1).map(|before| lattices[before]) {
                None => vec![self.on_hand],
                Some(before) => (0..before.nodes).map(|node| before.stock(node)).collect(),
            };
            stages.push(Stage { choices: best_choices(period, &openings, &future), openings, future });
        }
        stages.reverse();
        stages
    }

    fn follow(&self, stages: &[Stage], lattices: &[Lattice]) -> Result<Vec<Expected>, Crowded> {
        let (mut chances, mut expected) = (vec![1.0], Vec::with_capacity(stages.len()));
        for (t, ((period, stage), &lattice)) in self.periods.iter().zip(stages).zip(lattices).enumerate() {
            let cases: Vec<Case> = (stage.openings.iter().zip(&chances).zip(&stage.choices))
                .map(|((opening, &chance), &choice)| Case { chance, choice, stock: opening + choice.order })
                .filter(|case| case.chance > NO_CHANCE)
                .collect();
            if cases.iter().any(|case| case.crowds(lattice, period.pack_size)) {
                return Err(Crowded(t));
            }
            let (means, closing) = run_period(period, &cases, lattice);
            expected.push(means);
            chances = closing;
        }
        if let Some(last) = expected.last_mut() {
            last.profit += self.salvage * last.closing_stock;
        }
        Ok(expected)
    }
}

/// The period whose lattice is too short.
struct Crowded(usize);

fn best_choices(period: &Period, openings: &[f64], future: &Future) -> Vec<Choice> {
    let mut best = vec![Choice { slot: 0, order: 0.0, value: f64::NEG_INFINITY }; openings.len()];
    for slot in (0..period.prices.len()).filter(|&slot| period.bonuses[slot].is_finite()) {
        let offer = Offer::new(period, slot, future, Aim::default());
        for (best, &opening) in best.iter_mut().zip(openings) {
            let choice = offer.choose(opening);
            if choice.value - PRICE_GAIN * choice.value.abs() > best.value {
                *best = choice;
            }
        }
    }
    best
}

/// One opening stock that a period may find, and what is then done.
struct Case {
    chance: f64,
    choice: Choice,
    /// Once the order is in.
    stock: f64,
}

impl Case {
    fn crowds(&self, lattice: Lattice, pack_size: f64) -> bool {
        let is_cramped = self.choice.order > 0.0 && self.stock + pack_size > CROWDED_SHARE * lattice.top();
        self.chance > REMOTE_CHANCE && (is_cramped || self.stock > lattice.top())
    }
}

/// The period's means, and the chance of each closing stock.
fn run_period(period: &Period, cases: &[Case], lattice: Lattice) -> (Expected, Vec<f64>) {
    let (mut means, mut closing) = (Expected::default(), vec![0.0; lattice.nodes]);
    let total: f64 = cases.iter().map(|case| case.chance).sum();
    // Prices are averaged around the first, so that a price which never differs comes out to the last bit.
    let first_price = period.prices[cases[0].choice.slot];
    for slot in (0..period.prices.len()).filter(|&slot| cases.iter().any(|case| case.choice.slot == slot)) {
        let (sale, mut stocked) = (Sale::new(period, slot), vec![0.0; lattice.nodes]);
        for case in cases.iter().filter(|case| case.choice.slot == slot) {
            let (chance, stock, leftover) = (case.chance / total, case.stock, sale.demand.leftover(case.stock));
            means.price += chance * (period.prices[slot] - first_price);
            means.order += chance * case.choice.order;
            means.demand += chance * period.means[slot];
            means.profit += chance * (sale.takings(stock, leftover) - period.cost * case.choice.order);
            means.in_stock += chance * chance_in_stock(&sale, stock);
            means.closing_stock += chance * leftover;
            lattice.add(&mut stocked, stock, chance);
        }
        for (sold, chance) in sale.demand.on_lattice(lattice.step, lattice.nodes).iter().enumerate() {
            closing.iter_mut().zip(&stocked[sold..]).for_each(|(left, stocked)| *left += chance * stocked);
        }
    }
    lattice.hold_mean(&mut closing, means.closing_stock);
    (Expected { price: first_price + means.price, ..means }, closing)
}

fn chance_in_stock(sale: &Sale, stock: f64) -> f64 {
    let period = sale.period;
    let chance = sale.demand.chance(if period.is_counted { stock.floor() + 0.5 } else { stock });
    // The floor is the exact quantile, which the levels only come near.
    if stock >= period.floors[sale.slot] * (1.0 - NO_CHANCE) { chance.max(period.min_service) } else { chance }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Demand is uniform from 20 to 60 at the price 3.
    fn steady(costs: &[f64], on_hand: f64) -> Vec<Expected> {
        let period = |&cost: &f64| Period {
            prices: &[3.0],
            means: &[40.0],
            bonuses: &[0.0],
            floors: &[0.0],
            levels: &[0.0, 1.0],
            quantiles: &[20.0, 60.0],
            cost,
            shortage_cost: 0.0,
            holding_cost: 0.5,
            loses_sale: true,
            least: 0.0,
            most: f64::INFINITY,
            pack_size: 0.0,
            min_service: 0.0,
            unserved_penalty: 0.0,
            is_counted: false,
            step: 1.0,
            top: 10.0,
        };
        let chain = Chain { periods: costs.iter().map(period).collect(), on_hand, salvage: 0.0 };
        chain.plan().unwrap().into_iter().map(|(expected, _)| expected).collect()
    }

    #[test]
    fn steady_demand_is_ordered_up_to_the_textbook_level() {
        let plan = steady(&[1.0; 5], 7.0);
        // The level is (3 - 1) / (3 - 1 + 0.5), whose quantile is 52, and leaves 32^2 / 80.
        assert!((plan[0].order - 45.0).abs() < 1e-4);
        assert!((plan[0].closing_stock - 12.8).abs() < 1e-4);
        assert!((plan[1].order - (52.0 - 12.8)).abs() < 1e-3);
    }

    #[test]
    fn a_rise_in_cost_beyond_that_of_holding_is_bought_ahead_of() {
        let (level, rising) = (steady(&[1.0, 1.4], 0.0), steady(&[1.0, 2.5], 0.0));
        assert!(level[0].order < 60.0 && level[1].order > 10.0);
        assert!(rising[0].order > 70.0 && rising[1].order < 3.0);
    }
}
