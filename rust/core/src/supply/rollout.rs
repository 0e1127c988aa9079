//! Today's decisions for one product, valued by running all its paths under a rule for the later orders.

use super::lanes::{LANES, Lanes};
use super::paths::{BLOCKS, Paths};
use super::run::{Course, Run, over_slices};
use super::search::{Interval, maximise};
use super::{Aim, Expectation, Offer, Outcome, PATHS, Product, Rule};
use multiversion::multiversion;

// Whole orders make the profit a staircase in the safety factor, so a grid is tried before any refinement. Where the
// mean and the spread of demand are `SMOOTH_PACKS` packs or more, it is only climbed, from its `USUAL_SAFETY`.
const NEVER_ORDER: f64 = -1e6;
const SAFETIES: [f64; 8] = [NEVER_ORDER, -1.2, -0.4, 0.3, 1.0, 1.8, 2.8, 4.5];
const USUAL_SAFETY: usize = 4;
const SMOOTH_PACKS: f64 = 2.0;
const SAFETY_REFINEMENTS: [f64; 2] = [0.35, 0.17];
// Today's order hardly depends on the rule's last digit, so the rule is tuned on this part of the paths.
const RULE_BLOCKS: usize = BLOCKS / 3;
const HIGHEST_SAFETY: f64 = 12.0;
// An order is sought from this step down to this one, as shares of the spread of demand.
const FIRST_STEP: f64 = 0.4;
const FINEST_STEP: f64 = 0.03;
// A unit is ordered only if it gains this share of its price, which is more than rounding errors do.
const LEAST_GAIN: f64 = 1e-4;
// A shortage below this share of all the units is a rounding error.
const ROUNDING: f64 = 1e-6;

pub struct Rollout<'a> {
    product: &'a Product<'a>,
    paths: Paths,
    run: Run,
    course: Course,
    /// For each period's order: the mean demand that it covers, and the spread of all demand until then.
    covered: Vec<(f64, f64)>,
    /// For each period's order, the stock that would be best if no other followed before the season's end.
    last_targets: Vec<f64>,
    /// What today's demand beyond its highest path adds to the profit.
    far_tail: f64,
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn paths_of(product: &Product) -> (Paths, Vec<(f64, f64)>) {
    let paths = Paths::of(product);
    let mut covered = vec![(0.0, 0.0); product.periods()];
    for t in (0..product.periods()).filter(|&t| t == 0 || product.can_order(t)) {
        let cover = product.fresh_cover(t);
        let deviation = paths.deviation(t..cover.end.max(t)).max(if product.is_counted { 0.5 } else { 0.0 });
        covered[t] = (paths.mean(cover), deviation);
    }
    (paths, covered)
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn set_today(paths: &mut Paths, product: &Product, quantiles: &[f64]) {
    paths.set_today(product, quantiles);
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn follow(run: &mut Run, product: &Product, course: &Course, demand: &[Lanes]) -> f64 {
    run.follow(product, course, demand);
    run.profit.sum()
}

/// One for each path that meets all demand in these periods, and zero for the others.
#[inline(always)]
fn served(run: &Run, periods: std::ops::Range<usize>) -> Lanes {
    let mut all = Lanes::all(1.0);
    for step in &run.steps[periods] {
        all = all * step.short.with(step.arrived, |short, arrived| f32::from(short <= ROUNDING as f32 * arrived));
    }
    all
}

/// Adds a block's paths to each period's totals, which are in the order of an [`Expectation`].
#[multiversion(targets("x86_64+avx2+fma"))]
fn add_up(totals: &mut [[Lanes; 7]], product: &Product, run: &Run, demand: &[Lanes]) {
    let last = product.periods() - 1;
    for (t, (step, total)) in run.steps.iter().zip(totals).enumerate() {
        let left = run.steps[product.cover(t).start.min(last)].arrived - run.steps[last].gone;
        let fields = [
            step.order,
            demand[t] - step.short,
            step.discarded,
            (step.arrived - step.gone).positive(),
            served(run, t..t + 1),
            served(run, product.cover(t)),
            over_slices(left, product.slices, product.waste_chances),
        ];
        for (total, field) in total.iter_mut().zip(fields) {
            *total = *total + field;
        }
    }
}

/// The mean of the lowest `share` of the values.
fn mean_of_lowest(values: &mut [f64], share: f64) -> f64 {
    let count = share * values.len() as f64;
    let whole = (count as usize).min(values.len() - 1);
    let (lowest, next, _) = values.select_nth_unstable_by(whole, f64::total_cmp);
    (lowest.iter().sum::<f64>() + (count - whole as f64) * *next) / count
}

impl<'a> Rollout<'a> {
    pub fn of(product: &'a Product<'a>) -> Self {
        let (paths, covered) = paths_of(product);
        let (periods, means) = (product.periods(), paths.means.clone());
        // The best stock if no other order followed in the season, and the most at which the smallest one pays.
        let last_levels = |t: usize| {
            let (arrival, last) = (product.arrival[t] as usize, periods - 1);
            let of_sale =
                product.shortage_cost[arrival] + if product.loses_sale { product.price[arrival] } else { 0.0 };
            let overage = product.cost[t] - product.salvage[last] + product.holding_cost[last];
            let underage = (of_sale - product.cost[t]).max(0.0);
            let (level, pack) = (underage / (underage + overage), product.pack_size);
            let best = if pack > 0.0 {
                // The rule rounds its need up to packs, after half a unit's grace.
                paths.stock_for_last_pack(arrival..periods, level, pack) + pack.min(1.0) / 2.0
            } else {
                paths.quantile(arrival..periods, level)
            };
            let for_service = if product.min_service > 0.0 {
                paths.quantile(arrival..periods, product.min_service)
            } else {
                f64::MIN
            };
            let trigger = if product.smallest_order > pack {
                paths.stock_for_last_pack(arrival..periods, level, product.smallest_order)
            } else {
                f64::INFINITY
            };
            (best.max(for_service), trigger.max(for_service))
        };
        let (last_targets, triggers) = (0..periods)
            .map(|t| if product.ends && product.can_order(t) { last_levels(t) } else { (f64::INFINITY, f64::INFINITY) })
            .unzip();
        let (prices, targets) = (product.price.to_vec(), vec![0.0; periods]);
        let course =
            Course { order: 0.0, prices, targets, triggers, means, factors: vec![1.0; periods], stock_weight: 1.0 };
        Self { product, paths, run: Run::of(product), course, covered, last_targets, far_tail: 0.0 }
    }

    /// Sets today's price and demand, and the rule for later orders.
    pub fn offer(&mut self, offer: &Offer, rule: Rule) {
        let product = self.product;
        set_today(&mut self.paths, product, offer.quantiles);
        let of_short = if product.loses_sale { 0.0 } else { offer.price } - product.shortage_cost[0];
        self.far_tail = of_short * (offer.mean - self.paths.means[0]);
        for t in 0..product.periods() {
            let lasts = t > 0 && t < product.lasting_periods;
            self.course.prices[t] = product.price[t] * if lasts { offer.later_price } else { 1.0 };
            self.course.factors[t] = if lasts { offer.later_demand } else { 1.0 };
            self.course.means[t] = self.paths.means[t] * self.course.factors[t];
        }
        self.course.prices[0] = offer.price;
        self.set_rule(rule);
    }

    fn set_rule(&mut self, rule: Rule) {
        let product = self.product;
        self.course.stock_weight = rule.stock_weight;
        for (t, (&(mean, deviation), &last)) in self.covered.iter().zip(&self.last_targets).enumerate() {
            let is_last = product.ends && product.fresh_cover(t).end == product.periods();
            let target = if mean > 0.0 { mean + rule.safety * deviation } else { 0.0 };
            let target = if is_last && rule.safety > NEVER_ORDER { last } else { target.min(last) };
            self.course.targets[t] = target * self.course.factors[product.cover(t).end.max(1) - 1];
        }
    }

    /// What the rule itself would order today, before any packs or limits.
    fn usual_order(&self) -> f64 {
        let (product, arrival) = (self.product, self.product.cover(0).start);
        let (mut arrived, mut gone, mut expired) = (product.on_hand, 0.0, 0.0);
        for t in 0..arrival {
            arrived += product.due[t];
            expired += product.expiring[t] + (t + 1).checked_sub(product.shelf_life).map_or(0.0, |u| product.due[u]);
            gone = (gone + self.course.means[t]).min(arrived).max(expired);
        }
        let projected = arrived + product.due.get(arrival).unwrap_or(&0.0) - gone;
        (self.course.targets[0] - self.course.stock_weight * projected).max(0.0)
    }

    fn simulate(&mut self, order: f64, look: impl FnMut(&Run, &[Lanes])) -> f64 {
        self.simulate_blocks(BLOCKS, order, look) - if order == 0.0 { self.product.delay_cost } else { 0.0 }
    }

    /// Runs so many blocks of paths with this order today, shows each to `look`, and returns the mean profit.
    fn simulate_blocks(&mut self, blocks: usize, order: f64, mut look: impl FnMut(&Run, &[Lanes])) -> f64 {
        self.course.order = order;
        let mut total = 0.0;
        for block in 0..blocks {
            total += follow(&mut self.run, self.product, &self.course, self.paths.block(block));
            look(&self.run, self.paths.block(block));
        }
        total / (blocks * LANES) as f64 + self.far_tail
    }

    /// The profit of an order. Its risk is that of the periods until the next arrival, with their leftovers' worth.
    pub fn outcome(&mut self, order: f64, aim: Aim) -> Outcome {
        if aim.worst_share == 0.0 {
            return Outcome { order, expected: self.simulate(order, |_, _| ()), worst: f64::NAN };
        }
        let (last, mut paths) = (self.product.cover(0).end.max(1) - 1, Vec::with_capacity(PATHS));
        let costs = self.product.cost;
        let expected = self.simulate(order, |run, _| {
            // Later orders are paid for as they are placed, but belong to the later periods.
            let step = &run.steps[last];
            let cash = (1..=last).fold(step.cash, |cash, t| cash + Lanes::all(costs[t]) * run.steps[t].order);
            let columns = cash.0.into_iter().zip((step.arrived - step.gone).0).zip((run.profit - cash).0);
            paths.extend(columns.map(|((cash, left), later)| [cash, left, later].map(f64::from)));
        });
        let [cash, left, later] = [0, 1, 2].map(|k| paths.iter().map(|path| path[k]).sum::<f64>() / PATHS as f64);
        let squares: f64 = paths.iter().map(|path| (path[1] - left).powi(2)).sum();
        let products: f64 = paths.iter().map(|path| (path[1] - left) * (path[2] - later)).sum();
        let worth = if squares > (ROUNDING * left).powi(2) * PATHS as f64 { products / squares } else { 0.0 };
        let mut errors: Vec<_> = paths.iter().map(|path| path[0] - cash + worth * (path[1] - left)).collect();
        Outcome { order, expected, worst: expected + mean_of_lowest(&mut errors, aim.worst_share) }
    }

    fn spread(&self) -> f64 {
        let (mean, deviation) = self.covered[0];
        deviation.max(0.01 * mean).max(ROUNDING * self.product.on_hand).max(f64::from(f32::MIN_POSITIVE))
    }

    /// The outcome of the best order from `least` to `most`, in multiples of `pack_size` unless that is zero.
    pub fn best(&mut self, least: f64, most: f64, pack_size: f64, aim: Aim) -> Outcome {
        let (start, spread, mut found) = (self.usual_order(), self.spread(), Vec::new());
        let charge = aim.charge + LEAST_GAIN * self.product.price[0];
        let value = |order| {
            let outcome = self.outcome(order, aim);
            found.push(outcome);
            let at_risk = if aim.risk_weight > 0.0 { outcome.expected - outcome.worst } else { 0.0 };
            outcome.expected - aim.risk_weight * at_risk - charge * order
        };
        let finest = FINEST_STEP * spread / if pack_size > 0.0 { 10.0 } else { 1.0 };
        let order = maximise(value, Interval { least, most, pack_size }, start, FIRST_STEP * spread, finest);
        found.into_iter().find(|outcome| outcome.order == order).expect("the best order was tried")
    }

    /// The least order that meets all demand, while its units are fresh and until the next arrival, with this chance.
    pub fn order_for_service(&mut self, level: f64, pack_size: f64) -> f64 {
        let (cover, spread) = (self.product.fresh_cover(0), self.spread());
        let within = Interval { least: 0.0, most: f64::INFINITY, pack_size };
        let mut high = within.in_packs(self.covered[0].0 + spread).max(pack_size);
        let mut serves = |order| {
            let mut paths = 0.0;
            self.simulate(order, |run, _| paths += served(run, cover.clone()).sum());
            paths >= level * PATHS as f64
        };
        if level <= 0.0 || serves(0.0) {
            return 0.0;
        }
        let mut low = 0.0;
        while !serves(high) && high < f64::from(f32::MAX).sqrt() {
            (low, high) = (high, 2.0 * high);
        }
        while high - low > (1.5 * pack_size).max(0.1 * FINEST_STEP * spread) {
            let middle = within.in_packs((low + high) / 2.0);
            *(if serves(middle) { &mut high } else { &mut low }) = middle;
        }
        high
    }

    /// Follows a rule from today on, and returns the mean profit and, if it is asked for, the later orders' service.
    fn of_rule(&mut self, rule: Rule) -> (f64, f64) {
        let product = self.product;
        self.set_rule(rule);
        let within = Interval { least: product.least[0], most: product.most[0], pack_size: product.pack_size };
        let need = self.usual_order() - product.pack_size.min(1.0) / 2.0;
        let order = if need > 0.0 { (need + product.pack_size / 2.0).max(product.smallest_order) } else { 0.0 };
        let judged = || (1..product.periods()).filter(|&t| product.min_service > 0.0 && product.can_order(t));
        let mut paths = 0.0;
        let profit = self.simulate_blocks(RULE_BLOCKS, within.nearest(order), |run, _| {
            paths += judged().map(|t| served(run, product.fresh_cover(t)).sum()).sum::<f64>();
        });
        (profit, if judged().count() > 0 { paths / (judged().count() * RULE_BLOCKS * LANES) as f64 } else { 1.0 })
    }

    /// The most profitable rule that meets `min_service`, with an estimate of its profit.
    pub fn best_rule(&mut self) -> (Rule, f64) {
        let stock_weights: &[f64] = if self.product.sells_newest { &[1.0, 0.5, 0.0] } else { &[1.0] };
        let (mean, deviation) =
            self.covered.iter().fold((0.0, 0.0), |most, own| if own.0 > most.0 { *own } else { most });
        let is_smooth = mean.min(deviation) >= SMOOTH_PACKS * self.product.pack_size.max(self.product.smallest_order);
        let mut found = Vec::new();
        for &stock_weight in stock_weights {
            let mut tried = |safety| {
                let (profit, service) = self.of_rule(Rule { safety, stock_weight });
                (safety, profit, service)
            };
            let better = |best: (f64, f64, f64), other: (f64, f64, f64)| if other.1 > best.1 { other } else { best };
            let mut best = tried(SAFETIES[USUAL_SAFETY]);
            for side in
                [SAFETIES[USUAL_SAFETY + 1..].to_vec(), SAFETIES[..USUAL_SAFETY].iter().rev().copied().collect()]
            {
                let mut is_rising = true;
                for safety in side {
                    if is_rising || !is_smooth {
                        let next = tried(safety);
                        (is_rising, best) = (next.1 >= best.1, better(best, next));
                    }
                }
            }
            for step in SAFETY_REFINEMENTS {
                best = [best.0 - step, best.0 + step].into_iter().map(&mut tried).fold(best, better);
            }
            while best.2 < self.product.min_service && best.0 < HIGHEST_SAFETY {
                let (profit, service) = self.of_rule(Rule { safety: best.0.max(SAFETIES[1]) + 0.15, stock_weight });
                best = (best.0.max(SAFETIES[1]) + 0.15, profit, service);
            }
            found.push((Rule { safety: best.0, stock_weight }, best.1));
        }
        found.into_iter().reduce(|best, other| if other.1 > best.1 { other } else { best }).expect("there are rules")
    }

    /// What to expect of each period, with this order today.
    pub fn expectations(&mut self, order: f64) -> Vec<Expectation> {
        let product = self.product;
        let mut totals = vec![[Lanes::default(); 7]; product.periods()];
        self.simulate(order, |run, demand| add_up(&mut totals, product, run, demand));
        totals.into_iter().map(|fields| fields.map(|total| total.sum() / PATHS as f64)).collect()
    }
}
