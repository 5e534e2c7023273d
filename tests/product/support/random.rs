//! Runs a check on random inputs, and shrinks the input that fails.

use proptest::{
    strategy::Strategy,
    test_runner::{Config, RngSeed, TestCaseResult, TestRunner},
};

/// The most smaller inputs that are tried after a failure. Each costs a request or a command.
const MOST_SHRINK_STEPS: u32 = 500;

/// Runs `check` on `cases` inputs, and panics with the smallest failing input that it finds.
///
/// The same `seed` always gives the same inputs, so no failure is saved to a file.
#[track_caller]
pub fn check_random_cases<S: Strategy>(
    seed: u64,
    cases: u32,
    inputs: &S,
    check: impl Fn(S::Value) -> TestCaseResult,
) {
    let mut runner = TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        max_shrink_iters: MOST_SHRINK_STEPS,
        failure_persistence: None,
        ..Config::default()
    });
    if let Err(failure) = runner.run(inputs, check) {
        panic!("{failure}");
    }
}
