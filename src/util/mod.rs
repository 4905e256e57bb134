//! Small utilities that are used throughout the crate.

pub(crate) mod budget;
pub(crate) mod charset;
pub(crate) mod json_pointer;
pub(crate) mod net;
pub(crate) mod random;
pub(crate) mod redact;
pub(crate) mod secrets;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod tls;
pub(crate) mod unescape;
pub(crate) mod web;

/// Tells serde to leave out a field that has its default value.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Returns the configuration for a property test that generates the same cases on every run.
#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
