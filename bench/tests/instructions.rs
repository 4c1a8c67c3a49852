//! Guards the worker's cost for a packet, in the test build: optimized, but with its checks on.

#[path = "../src/callgrind.rs"]
mod callgrind;

/// One for each case, about a tenth above what it takes, as compilers differ.
const BUDGETS: [f64; 5] = [830.0, 1790.0, 1720.0, 2210.0, 2700.0];

#[test]
fn a_packet_stays_within_its_budget() {
    let count =
        |settings| callgrind::instructions_per_packet(env!("CARGO_BIN_EXE_polled").as_ref(), settings);
    let counting = callgrind::CASES.map(|case| std::thread::spawn(move || count(case.1).unwrap().round()));
    let spent = counting.map(|thread| thread.join().unwrap());
    let is_within = spent.iter().zip(BUDGETS).all(|(&spent, budget)| spent <= budget);
    assert!(is_within, "{:?} take {spent:?} instructions, and may take {BUDGETS:?}", callgrind::CASES);
}
