//! Each parser against a slower and plainer reading of the same bytes.

mod arguments;
mod envelope;
mod sse;
mod uri;

use proptest::test_runner::{Config, RngSeed};

/// For a property test that tries the same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(9728), failure_persistence: None, ..Config::default() }
}
