//! The steps and the router that a program registers with [`App`](crate::App).

use axum::Router;

use super::Step;

/// Everything that a program adds to requeue. It is empty for the `requeue` binary.
#[derive(Default)]
pub(crate) struct UserCode {
    pub(crate) steps: Steps,
    /// Serves the functions that requeue does not.
    pub(crate) router: Option<Router>,
}

/// The Rust steps, each with the name of its function.
#[derive(Default)]
pub(crate) struct Steps(Vec<(String, Step)>);

impl Steps {
    pub(crate) fn add(&mut self, function: String, step: Step) {
        self.0.push((function, step));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    /// Returns the step of a function. Function names ignore case.
    pub(crate) fn get(&self, function: &str) -> Option<&Step> {
        let mut steps = self.0.iter();
        let (_, step) = steps.find(|(name, _)| name.eq_ignore_ascii_case(function))?;
        Some(step)
    }
}
