//! The app settings of this machine.

use super::{Findings, Program};
use crate::config::{Config, LOCAL_SETTINGS};

/// Settings that are missing or not valid. Start-up refuses these by itself.
pub(super) fn check_resolution(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        findings
            .errors
            .collect(program.steps.resolve(config, function));
        findings.errors.collect(config.account(function));
    }
    if config.settings.encrypted {
        findings.error(
            LOCAL_SETTINGS,
            "it is encrypted, so only `func` can read it",
            "run `func settings decrypt`",
        );
    }
}

/// Settings that requeue can start with, and that will probably fail a call.
pub(super) fn check_values(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        if program.steps.registered(function).is_none() {
            findings.errors.extend(config.empty_credentials(function));
        }
        findings
            .errors
            .extend(config.unsupported_credential(function));
    }
    findings.errors.extend(config.network_errors());
    // A Rust step can read any setting. Those that requeue itself reads have been reported already.
    for (name, error) in config.settings.unresolved() {
        if !findings.errors.has_any_at(name) {
            findings.errors.push(error);
        }
    }
}
