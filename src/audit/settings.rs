//! The app settings of this machine.

use super::{Findings, Program};
use crate::config::{Config, LOCAL_SETTINGS};

/// Settings that are missing or not valid. Start-up refuses these by itself.
pub(super) fn check_resolution(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        findings.faults.keep(program.steps.find(config, function));
        findings.faults.keep(config.account(function));
    }
    if config.settings.encrypted {
        findings.fault(
            LOCAL_SETTINGS,
            "it is encrypted, so only `func` can read it",
            "run `func settings decrypt`",
        );
    }
}

/// Settings that requeue can start with, and that will probably fail a call.
pub(super) fn check_values(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        if program.steps.own(function).is_none() {
            findings.faults.extend(config.empty_credentials(function));
        }
        findings
            .faults
            .extend(config.unsupported_credential(function));
    }
    findings.faults.extend(config.network_faults());
    // A Rust step can read any setting. Those that requeue itself reads have been reported already.
    for (name, fault) in config.settings.unresolved() {
        if !findings.faults.has_any_at(name) {
            findings.faults.push(fault);
        }
    }
}
