//! Lattices that know nothing of C. This API is internal to racelens.

pub mod lockset;
pub mod numeric;
mod range;
mod strided;

pub use range::Range;
pub use strided::Strided;

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
