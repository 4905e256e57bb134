//! Checks this machine's app settings.

use super::{Findings, Program};
use crate::config::{Config, LOCAL_SETTINGS, QueueFunction};
use crate::storage::azure::Service;

/// Reports settings that are missing or invalid. Start-up rejects these without this check.
pub(super) fn check_resolution(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        if program.steps.registered(function).is_none() {
            findings.errors.collect(config.http_target(function));
        }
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

/// Reports settings that do not prevent start-up, but will probably make a request fail.
pub(super) fn check_values(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        if program.steps.registered(function).is_none() {
            let mistakes = config.http_mistakes(function);
            findings.errors.extend(mistakes.errors);
            let notes = mistakes.notes.iter().map(ToString::to_string);
            findings.notes.extend(notes);
        }
        findings
            .errors
            .extend(config.unsupported_credential(function));
        if function.queues.state_table.is_some()
            && let Ok(account) = config.account(function)
            && account.endpoints.get(Service::Table).is_none()
        {
            let QueueFunction {
                name, connection, ..
            } = function;
            findings.error(
                format!("{name}/function.json: connection"),
                "stateTable needs a table endpoint, and the connection has none",
                format!("add TableEndpoint to the connection string, or set {connection}__tableServiceUri"),
            );
        }
    }
    findings.errors.extend(config.network_errors());
    check_telemetry(config, findings);
    // A Rust step can read any setting, so check them all. The settings that requeue itself reads
    // have already been reported.
    for (name, error) in config.settings.unresolved() {
        if !findings.errors.has_any_at(name) {
            findings.errors.push(error);
        }
    }
}

fn check_telemetry(config: &Config, findings: &mut Findings) {
    const LOCATION: &str = "host.json: telemetryMode";

    if !config.host.uses_open_telemetry {
        return;
    }
    let (options, errors) = config.telemetry();
    if cfg!(not(feature = "opentelemetry")) {
        findings.note(
            LOCATION,
            "this program was built without requeue's `opentelemetry` feature, so only the host \
             exports telemetry",
            "turn the feature on in Cargo.toml",
        );
    } else if options.is_none() && errors.as_slice().is_empty() {
        findings.note(
            LOCATION,
            "no setting here says where to export telemetry to",
            "set APPLICATIONINSIGHTS_CONNECTION_STRING or OTEL_EXPORTER_OTLP_ENDPOINT",
        );
    }
    // These are notes, because the host may be able to use a setting that requeue cannot.
    findings
        .notes
        .extend(errors.as_slice().iter().map(ToString::to_string));
}
