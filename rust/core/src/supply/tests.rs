use super::search::{Interval, maximise};
use super::*;

/// Four periods with a demand of exactly 3, a price of 2 and a cost of 1, in which no later order can be placed.
fn with_steady_product<T>(shelf_life: usize, sells_newest: bool, task: impl Fn(&mut Rollout) -> T) -> T {
    let ranks: Vec<u16> = (0..4 * PATHS).map(|k| (k % PATHS) as u16).collect();
    let product = Product {
        price: &[2.0; 4],
        cost: &[1.0; 4],
        salvage: &[0.0; 4],
        shortage_cost: &[0.0; 4],
        holding_cost: &[0.1; 4],
        loses_sale: true,
        least: &[0.0; 4],
        most: &[f64::INFINITY, 0.0, 0.0, 0.0],
        arrival: &[1, 2, 3, 4],
        next_arrival: &[4; 4],
        due: &[0.0; 4],
        expiring: &[0.0, 5.0, 0.0, 0.0],
        on_hand: 5.0,
        shelf_life,
        sells_newest,
        ends: true,
        pack_size: 1.0,
        smallest_order: 0.0,
        delay_cost: 0.0,
        lasting_periods: 4,
        min_service: 0.0,
        is_counted: true,
        quantiles: &[3.0; 8],
        levels: &[0.25, 0.75],
        ranks: &ranks,
        slices: &[0.0],
        worths: &[0.0],
        waste_chances: &[1.0],
    };
    let mut rollout = Rollout::of(&product);
    let offer = Offer { price: 2.0, mean: 3.0, quantiles: &[3.0; 2], later_price: 1.0, later_demand: 1.0 };
    rollout.offer(&offer, Rule { safety: 0.0, stock_weight: 1.0 });
    task(&mut rollout)
}

fn best_order(rollout: &mut Rollout) -> f64 {
    rollout.best(0.0, f64::INFINITY, 1.0, Aim::default()).order
}

#[test]
fn the_order_covers_what_the_stock_and_its_own_life_allow() {
    assert_eq!(with_steady_product(3, false, best_order), 7.0);
    assert_eq!(with_steady_product(2, false, best_order), 4.0);
}

#[test]
fn old_units_are_stranded_where_the_newest_sell_first() {
    assert_eq!(with_steady_product(3, true, best_order), 9.0);
    let discarded = |newest| with_steady_product(3, newest, |rollout| rollout.expectations(7.0)[1][2]);
    assert!(discarded(false) == 0.0 && (discarded(true) - 2.0).abs() < 1e-9);
}

#[test]
fn the_profit_is_sales_less_purchases_and_holding() {
    let profit = with_steady_product(3, false, |rollout| rollout.outcome(7.0, Aim::default()).expected);
    assert!((profit - (24.0 - 7.0 - 0.1 * (2.0 + 6.0 + 3.0))).abs() < 1e-5);
    assert_eq!(with_steady_product(3, false, |rollout| rollout.order_for_service(0.9, 1.0)), 7.0);
}

#[test]
fn the_search_finds_a_far_peak_in_packs_and_keeps_to_its_bounds() {
    let peak = |amount: f64| -(amount - 1234.0).abs();
    assert_eq!(maximise(peak, Interval { least: 0.0, most: 1e9, pack_size: 6.0 }, 0.0, 1.0, 0.0), 1236.0);
    assert_eq!(maximise(peak, Interval { least: 12.0, most: 600.0, pack_size: 6.0 }, 0.0, 50.0, 0.0), 600.0);
    assert_eq!(maximise(|_| 0.0, Interval { least: 2.0, most: 9.0, pack_size: 0.0 }, 5.0, 1.0, 0.1), 2.0);
}
