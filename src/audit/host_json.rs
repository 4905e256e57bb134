//! The keys of host.json that the host needs, or silently ignores.

use std::time::Duration;

use super::Findings;
use crate::config::{Config, HostFile, HostOptions};
use crate::util::time::HumanDuration;

/// The shortest Storage outage that the host's own retries should outlast.
const OUTAGE: Duration = Duration::from_secs(60);

/// What the samples of other custom handlers run.
const INTERPRETERS: &[&str] = &[
    "deno", "dotnet", "java", "node", "php", "python", "python3", "ruby",
];

const ADD_BUNDLE: &str = r#"set "extensionBundle": {"id": "Microsoft.Azure.Functions.ExtensionBundle", "version": "[4.*, 5.0.0)"}"#;

pub(super) fn check(config: &Config, findings: &mut Findings) {
    let file = &config.host_file;
    if file.version.as_deref() != Some("2.0") {
        findings.error(
            "host.json: version",
            "the host starts only with version 2.0",
            r#"set "version": "2.0""#,
        );
    }
    check_bundle(file, findings);
    check_command(file, findings);
    for key in &file.misplaced {
        findings.error(
            &key.location,
            "nothing reads this key here",
            format!("move its value to {}", key.belongs_at),
        );
    }
    // If these keys are misplaced or not valid, their defaults say nothing of what the user meant.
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
            "sampling can drop the line that a parking alert looks for",
            r#"set "excludedTypes": "Request;Trace""#,
        );
    }
}

fn check_bundle(file: &HostFile, findings: &mut Findings) {
    const PLACE: &str = "host.json: extensionBundle";
    let Some(range) = &file.bundle else {
        if !file.has_own_extensions {
            findings.error(
                PLACE,
                "there is no extension bundle with an id and a version, so the host cannot load a queue trigger",
                ADD_BUNDLE,
            );
        }
        return;
    };
    match newest_major(range) {
        None => findings.error(
            PLACE,
            format!("`{range}` is not a range of versions"),
            ADD_BUNDLE,
        ),
        Some(..=1) => {
            findings.error(
                PLACE,
                format!("the host does not start with the bundle {range}"),
                ADD_BUNDLE,
            );
        }
        Some(2) => findings.error(
            PLACE,
            format!(
                "the bundle {range} ignores messageEncoding, and has no identity-based connections"
            ),
            ADD_BUNDLE,
        ),
        Some(3) => findings.note(
            PLACE,
            "the Flex Consumption plan needs bundle 4",
            ADD_BUNDLE,
        ),
        Some(4..) => {}
    }
}

/// The highest major version in a range such as `[4.*, 5.0.0)`.
fn newest_major(range: &str) -> Option<u32> {
    let bounds = range.trim().trim_matches(['[', ']', '(', ')']);
    let upper = bounds.rsplit(',').next()?.trim();
    if upper.is_empty() {
        return bounds.contains(',').then_some(u32::MAX);
    }
    let mut numbers = upper.split('.');
    let major: u32 = numbers.next()?.parse().ok()?;
    let excludes_major = range.trim().ends_with(')') && numbers.all(|number| number == "0");
    Some(major.saturating_sub(excludes_major.into()))
}

fn check_command(file: &HostFile, findings: &mut Findings) {
    if file.executable.is_none() {
        findings.notes.push("host.json has no customHandler.description.defaultExecutablePath, so only `work` can run this app".to_owned());
    }
    // They are not shown, since another handler's may hold a secret.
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
            format!("the host would run {program}, which is another handler"),
            "have defaultExecutablePath name requeue or your own program, and remove any arguments",
        );
    } else if !serves_host {
        findings.error(
            "host.json: customHandler.description",
            "the host passes these arguments to the handler, and requeue serves the host only when it has none",
            "remove arguments, defaultWorkerPath and workerArguments, and have defaultExecutablePath name requeue or your own program",
        );
    }
}

fn check_redelivery(host: &HostOptions, findings: &mut Findings) {
    let room = host
        .visibility_timeout
        .saturating_mul(host.max_dequeue_count - 1);
    if room < OUTAGE {
        findings.error(
            "host.json: extensions.queues",
            format!(
                "with visibilityTimeout {} and maxDequeueCount {}, the host poisons a message after a Storage outage of {}",
                HumanDuration(host.visibility_timeout),
                host.max_dequeue_count,
                HumanDuration(room)
            ),
            r#"set "visibilityTimeout": "00:00:30" and "maxDequeueCount": 10"#,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_newest_major_version_of_a_range() {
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
            assert_eq!(newest_major(range), major, "{range}");
        }
    }
}
