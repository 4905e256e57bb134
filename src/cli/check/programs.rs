//! Starts each step's program, and asks it for its steps, without running one.

use super::CheckResult;
use crate::config::Config;
use crate::startup::Factory;
use crate::step::process::ProcessStep;
use crate::step::{Runner, Steps};
use crate::text::printable;

/// It skips a command that cannot be resolved, because the offline check reports that.
pub(super) async fn check(config: &Config, rust_steps: &Steps) -> Vec<CheckResult> {
    let mut factory = Factory::new(config);
    let steps: Vec<(&str, ProcessStep)> = (config.enabled())
        .filter(|function| rust_steps.get(&function.name).is_none())
        .filter_map(|it| Some((it.name.as_str(), factory.process_step(it, false).ok()??)))
        .collect();

    let mut results = Vec::new();
    let mut rest: Vec<_> = steps.iter().collect();
    while let Some((_, first)) = rest.first().copied() {
        let sharing: Vec<_>;
        (sharing, rest) = (rest.into_iter()).partition(|(_, it)| it.shares_process_with(first));
        let functions: Vec<&str> = sharing.iter().map(|(name, _)| *name).collect();
        results.extend(check_program(first, &functions).await);
    }
    for (_, step) in &steps {
        step.stop().await;
    }
    results
}

/// `functions` are all those that share the step's program.
async fn check_program(step: &ProcessStep, functions: &[&str]) -> Vec<CheckResult> {
    let listed = async {
        step.start_for_command().await?;
        step.functions().await
    };
    match listed.await {
        Ok(listed) => (functions.iter())
            .map(|function| check_listed(function, listed.as_deref()))
            .collect(),
        Err(error) => vec![CheckResult::Failed(format!(
            "{}: {error}",
            functions.join(", ")
        ))],
    }
}

fn check_listed(function: &str, listed: Option<&[String]>) -> CheckResult {
    match listed {
        None => CheckResult::Passed(format!(
            "{function}: its program listens, but does not say which steps it has"
        )),
        Some(names) if names.iter().any(|it| it.eq_ignore_ascii_case(function)) => {
            CheckResult::Passed(format!("{function}: its program has its step"))
        }
        Some([]) => CheckResult::Failed(format!(
            "{function}: its program has no steps; add one before the program starts to serve"
        )),
        Some(names) => CheckResult::Failed(format!(
            "{function}: its program has steps only for {}; add one, or correct its name",
            printable(&names.join(", "))
        )),
    }
}
