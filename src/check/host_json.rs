//! Checks the host.json keys that the host requires or silently ignores.

use std::time::Duration;

use super::Findings;
use crate::config::{Config, HostFile, HostOptions};
use crate::time::HumanDuration;

/// The shortest Storage outage that the host's own retries should outlast.
const MIN_TOLERATED_OUTAGE: Duration = Duration::from_secs(60);

/// The executables that sample custom handlers in other languages use.
const INTERPRETERS: &[&str] = &[
    "deno", "dotnet", "java", "node", "php", "python", "python3", "ruby",
];

const ADD_BUNDLE: &str = concat!(
    r#"set "extensionBundle": {"id": "Microsoft.Azure.Functions.ExtensionBundle", "#,
    r#""version": "[4.*, 5.0.0)"}"#
);

pub(super) fn check(config: &Config, findings: &mut Findings) {
    let file = &config.host_file;
    if file.version.as_deref() != Some("2.0") {
        findings.error(
            "host.json: version",
            "the host requires version 2.0",
            r#"set "version": "2.0""#,
        );
    }
    check_bundle(file, findings);
    check_command(file, findings);
    for key in &file.misplaced {
        findings.error(
            &key.location,
            "this key is ignored here",
            format!("move its value to {}", key.belongs_at),
        );
    }
    if let Some(key) = &file.miscased {
        findings.error(
            &key.location,
            "Core Tools reads this key only in its exact letter case, so `func` would not publish the handler as an executable",
            format!("write {}", key.belongs_at),
        );
    }
    // If these keys are misplaced or invalid, the defaults are in effect, and an error about the
    // defaults would be misleading.
    let is_misplaced = file
        .misplaced
        .iter()
        .any(|key| key.belongs_at == "extensions.queues");
    if !is_misplaced && !findings.errors.has_any_at("extensions.queues") {
        check_redelivery(&config.host, findings);
    }
    if config.host.has_retry_block {
        findings.error(
            "host.json: retry",
            "this `retry` block would multiply the attempts",
            "remove it, or move it under requeue.defaults",
        );
    }
    if file.samples_traces {
        findings.note(
            "host.json: logging.applicationInsights.samplingSettings",
            "sampling can drop the log line that triggers an alert for parked messages",
            r#"set "excludedTypes": "Request;Trace""#,
        );
    }
}

fn check_bundle(file: &HostFile, findings: &mut Findings) {
    const LOCATION: &str = "host.json: extensionBundle";
    let Some(range) = &file.bundle else {
        if !file.has_own_extensions {
            findings.error(
                LOCATION,
                "there is no extension bundle with an id and a version, so the host cannot \
                 load a queue trigger",
                ADD_BUNDLE,
            );
        }
        return;
    };
    match highest_major_version(range) {
        None => findings.error(
            LOCATION,
            format!("`{range}` is not a valid version range"),
            ADD_BUNDLE,
        ),
        Some(..=1) => {
            findings.error(
                LOCATION,
                format!("the host does not start with the bundle {range}"),
                ADD_BUNDLE,
            );
        }
        Some(2) => findings.error(
            LOCATION,
            format!(
                "the bundle {range} ignores messageEncoding, and does not support \
                 identity-based connections"
            ),
            ADD_BUNDLE,
        ),
        Some(3) => findings.note(
            LOCATION,
            "the Flex Consumption plan requires bundle version 4",
            ADD_BUNDLE,
        ),
        Some(4..) => {}
    }
}

/// Returns the highest major version in a range such as `[4.*, 5.0.0)`.
fn highest_major_version(range: &str) -> Option<u32> {
    let bounds = range.trim().trim_matches(['[', ']', '(', ')']);
    let upper = bounds.rsplit(',').next()?.trim();
    if upper.is_empty() {
        let is_unbounded = bounds.contains(',');
        return if is_unbounded { Some(u32::MAX) } else { None };
    }
    let mut numbers = upper.split('.');
    let major: u32 = numbers.next()?.parse().ok()?;
    let excludes_major = range.trim().ends_with(')') && numbers.all(|number| number == "0");
    if excludes_major {
        Some(major.saturating_sub(1))
    } else {
        Some(major)
    }
}

fn check_command(file: &HostFile, findings: &mut Findings) {
    if file.executable.is_none() {
        findings.notes.push(
            "host.json has no customHandler.description.defaultExecutablePath, so only \
             `work` can run this app"
                .to_owned(),
        );
    }
    // The error omits the arguments, because those of another handler may contain a secret.
    let words: Vec<&str> = file
        .arguments
        .iter()
        .flat_map(|argument| argument.split_whitespace())
        .collect();
    let serves_host = match words[..] {
        [] | ["--app", _] => true,
        [only] => only.starts_with("--app="),
        _ => false,
    };
    let program = file
        .executable
        .as_deref()
        .unwrap_or_default()
        .trim_end_matches(".exe");
    if INTERPRETERS.contains(&program) {
        findings.error(
            "host.json: customHandler.description",
            format!("the host would run {program}, which is a different custom handler"),
            "set defaultExecutablePath to requeue or your own program, and remove any \
             arguments",
        );
    } else if !serves_host {
        findings.error(
            "host.json: customHandler.description",
            "the host passes these arguments to the handler, but requeue runs as a \
             custom handler only when it has no arguments",
            "remove arguments, defaultWorkerPath and workerArguments, and set \
             defaultExecutablePath to requeue or your own program",
        );
    }
}

fn check_redelivery(host: &HostOptions, findings: &mut Findings) {
    let tolerated_outage = host
        .visibility_timeout
        .saturating_mul(host.max_dequeue_count - 1);
    if tolerated_outage < MIN_TOLERATED_OUTAGE {
        findings.error(
            "host.json: extensions.queues",
            format!(
                "with visibilityTimeout {} and maxDequeueCount {}, the host moves a message \
                 to the poison queue after a Storage outage of {}",
                HumanDuration(host.visibility_timeout),
                host.max_dequeue_count,
                HumanDuration(tolerated_outage)
            ),
            r#"set "visibilityTimeout": "00:00:30" and "maxDequeueCount": 10"#,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_the_highest_major_version_of_a_range() {
        for (range, major) in [
            ("[1.*, 2.0.0)", Some(1)),
            ("[3.3.0, 4.0.0)", Some(3)),
            ("[2.*, 5.0.0)", Some(4)),
            ("[4.0.0, 4.22.0)", Some(4)),
            ("[4.17.0]", Some(4)),
            ("4.*", Some(4)),
            ("[1.0, )", Some(u32::MAX)),
            ("latest", None),
            ("", None),
        ] {
            assert_eq!(highest_major_version(range), major, "{range}");
        }
    }
}
