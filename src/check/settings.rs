//! Checks this machine's app settings.

use super::connection::identity_errors;
use super::{Findings, Program, http_step, network_errors};
use crate::config::{
    Config, EXECUTABLE_OVERRIDE, LOCAL_SETTINGS, QueueFunction, TelemetryMode, has_crate,
};
use crate::step::process::find_executable;
use crate::storage::azure::Service;

/// Reports settings that are missing or invalid. Start-up rejects these without this check.
pub(super) fn check_resolution(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        if program.steps.get(&function.name).is_none() {
            findings.errors.collect(config.http_target(function));
            findings.errors.collect(config.program(function));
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
        if program.steps.get(&function.name).is_none() {
            http_step::check(config, function, findings);
        }
        findings.errors.extend(identity_errors(config, function));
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
    findings.errors.extend(network_errors(config));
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

    match config.host.telemetry_mode {
        TelemetryMode::HostOnly => {}
        TelemetryMode::Unknown => findings.error(
            LOCATION,
            "this is not a mode that the host knows, so requeue exports no telemetry",
            r#"write "OpenTelemetry" or "ApplicationInsights""#,
        ),
        TelemetryMode::OpenTelemetry if cfg!(not(feature = "opentelemetry")) => findings.note(
            LOCATION,
            "this program was built without requeue's `opentelemetry` feature, so only the host \
             exports telemetry",
            "turn the feature on in Cargo.toml",
        ),
        TelemetryMode::OpenTelemetry => {
            // These are notes, because the host may be able to use a setting that requeue cannot.
            let (_, errors) = config.telemetry();
            (findings.notes).extend(errors.as_slice().iter().map(ToString::to_string));
        }
    }
}

/// Reports an executable that `func start` would not find. It is a note, because the app may not
/// have been built yet, and `package` builds its own.
pub(super) fn check_executable(config: &Config, findings: &mut Findings) {
    if let Some(path) = &config.host.local_executable
        && find_executable(path, &config.root, config.settings.get("PATH")).is_none()
    {
        let get_it = if has_crate(&config.root) {
            "run `cargo build`"
        } else {
            "put requeue on PATH"
        };
        findings.note(
            "customHandler.description.defaultExecutablePath",
            format!("the executable {path} is missing, so `func start` cannot run the app here"),
            format!(
                "{get_it}, or put the executable's path in {LOCAL_SETTINGS}, as the value of \
                 {EXECUTABLE_OVERRIDE}"
            ),
        );
    }
}
