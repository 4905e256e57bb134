//! The Rust API and the command line of the current release, commit 4de369e.
//!
//! Programs and scripts depend on everything here, so a change that makes this file fail breaks
//! them. Add to it when there is a new release, and never edit or remove what it has.

#![allow(clippy::unwrap_used, reason = "these are tests")]

use std::fmt::{Debug, Display};
use std::fs;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::process::Command;
use std::time::{Duration, SystemTime};

use requeue::testing::{End, Harness, Life};
use requeue::{App, Failure, Job, Outcome, PastFailure, Reason};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

const MINUTE: Duration = Duration::from_secs(60);

/// Compiles only if the type implements the traits.
macro_rules! implements {
    ($type:ty: $($traits:tt)+) => {
        const _: () = {
            const fn check<T: $($traits)+ + Debug + Send + Sync + Unpin + 'static>() {}
            check::<$type>();
        };
    };
}

implements!(App: Default);
implements!(Harness: Sized);
implements!(Job: Clone + UnwindSafe + RefUnwindSafe);
implements!(Outcome: Clone + From<()> + UnwindSafe + RefUnwindSafe);
implements!(Failure: Clone + Display + UnwindSafe + RefUnwindSafe);
implements!(Failure: From<std::io::Error> + From<anyhow::Error> + From<String> + From<&'static str>);
implements!(PastFailure: Clone + Default + Eq + Serialize + DeserializeOwned + UnwindSafe);
implements!(Reason: Copy + Display + Ord + Hash + Serialize + DeserializeOwned);
implements!(Life: Clone + UnwindSafe + RefUnwindSafe);
implements!(End: Copy + Eq);

// Each function has exactly this signature.
const _: fn() -> App = App::new;
const _: fn(App, axum::Router) -> App = App::router;
const _: fn(&Job) -> &[u8] = Job::bytes;
const _: fn(&Job) -> Result<&str, Failure> = Job::text;
const _: fn(&Job) -> Result<u8, Failure> = Job::json::<u8>;
const _: fn(&Job) -> &str = Job::id;
const _: fn(&Job) -> u32 = Job::attempt;
const _: fn(&Job) -> bool = Job::is_last_attempt;
const _: fn(&Job) -> &[PastFailure] = Job::failures;
const _: fn(&Job) -> Duration = Job::time_left;
const _: fn(&Job) -> Result<Option<u8>, Failure> = Job::checkpoint::<u8>;
const _: fn() -> Outcome = Outcome::done;
const _: fn(Vec<u8>) -> Outcome = Outcome::done_with;
const _: fn(&'static str) -> Outcome = Outcome::done_with;
const _: fn(Duration) -> Outcome = Outcome::snooze;
const _: fn(Duration, &u8) -> Result<Outcome, Failure> = Outcome::snooze_with;
const _: fn(&'static str, u8) -> Failure = Failure::retry;
const _: fn(String, u8) -> Failure = Failure::permanent;
const _: fn(Failure, Duration) -> Failure = Failure::after;
const _: fn(Failure, SystemTime) -> Failure = Failure::not_before;
const _: fn(&Failure) -> &str = Failure::kind;
const _: fn(&Failure) -> &str = Failure::message;
const _: fn(&Failure) -> bool = Failure::is_permanent;
const _: fn(&PastFailure) -> u32 = PastFailure::attempt;
const _: fn(&PastFailure) -> SystemTime = PastFailure::at;
const _: fn(&PastFailure) -> &str = PastFailure::kind;
const _: fn(&PastFailure) -> &str = PastFailure::message;
const _: fn(&Life) -> &str = Life::id;
const _: fn(&Life) -> End = Life::end;
const _: fn(&Life) -> u32 = Life::attempts;
const _: fn(&Life) -> &[Duration] = Life::delays;
const _: fn(&Life) -> &[String] = Life::failures;
const _: fn(&Life) -> Duration = Life::elapsed;
const _: fn(&Life) -> Option<&[u8]> = Life::output;
const _: () = assert!(Outcome::MAX_CHECKPOINT >= 8192);

#[expect(
    dead_code,
    reason = "it would exit the process, so it is only compiled"
)]
fn program() -> impl Future<Output = anyhow::Result<()>> {
    App::new()
        .step("ProcessQueue", step)
        .step(String::from("Other"), |_: Job| async { Ok(()) })
        .run()
}

async fn step(job: Job) -> Result<Outcome, Failure> {
    tokio::task::yield_now().await;
    let order: u32 = job.json()?;
    match (job.checkpoint::<u32>()?, job.attempt()) {
        (None, _) => Outcome::snooze_with(MINUTE, &order),
        (_, 1) => Err(anyhow::anyhow!("down").into()),
        (_, 2) => Err(Failure::retry("busy", "later").after(60 * MINUTE)),
        (Some(saved), _) => {
            let first = job.failures()[0].message();
            Ok(Outcome::done_with(format!("{saved} after {first}")))
        }
    }
}

#[tokio::test]
async fn a_released_step_behaves_the_same() {
    let mut harness = Harness::with_options(step, r#"{"retry": {"jitter": 0}}"#).unwrap();
    let life = harness.deliver("17").await.unwrap();
    assert_eq!((life.end(), life.attempts()), (End::Done, 3));
    assert_eq!(life.delays(), [MINUTE, MINUTE / 12, 60 * MINUTE]);
    assert_eq!(life.failures(), ["error", "busy"]);
    assert_eq!(life.output(), Some("17 after down".as_bytes()));

    let mut harness = Harness::from_app(step, env!("CARGO_MANIFEST_DIR"), "ProcessQueue").unwrap();
    let life = harness.deliver(vec![0xFF]).await.unwrap();
    assert_eq!(life.end(), End::Parked(Reason::Permanent));
    assert_eq!(life.failures(), ["invalid_json"]);
}

#[test]
fn released_values_keep_their_text_and_json() {
    let reasons = [
        (Reason::Exhausted, "exhausted"),
        (Reason::Permanent, "permanent"),
        (Reason::Deadline, "deadline"),
        (Reason::Unreadable, "unreadable"),
        (Reason::Host, "host"),
        (Reason::Encoding, "encoding"),
    ];
    assert!(reasons.is_sorted());
    for (reason, text) in reasons {
        assert_eq!(
            (json!(reason), reason.to_string()),
            (json!(text), text.into())
        );
    }
    let stored = json!({"attempt": 2, "at": "2026-12-21T03:05:00Z", "kind": "k", "message": "m"});
    let failure: PastFailure = serde_json::from_value(stored.clone()).unwrap();
    assert_eq!(json!(failure), stored);
    assert_eq!(Failure::permanent("k", "m").to_string(), "k: m");
}

/// Each line of the fixture has a command, a colon, and the command's flags.
#[test]
fn released_commands_keep_their_flags() {
    for line in include_str!("fixtures/released/commands.txt").lines() {
        let (command, flags) = line.split_once(':').unwrap();
        let output = Command::new(env!("CARGO_BIN_EXE_requeue"))
            .args(command.split(' ').skip(1))
            .arg("--help")
            .output()
            .unwrap();
        assert!(output.status.success(), "`{command}` is gone");
        let help = String::from_utf8(output.stdout).unwrap();
        let options = help.lines().filter(|line| line.trim().starts_with('-'));
        let words: Vec<&str> = options.flat_map(|line| line.split([' ', ','])).collect();
        for flag in flags.split_whitespace() {
            assert!(words.contains(&flag), "`{command}` has lost {flag}");
        }
    }
}

/// An unknown key is an error, so the options load only if every key still exists.
#[test]
fn released_configuration_keys_are_accepted() {
    let exponential = json!({
        "timeout": "10s",
        "retry": {"maxAttempts": 3, "firstDelay": "1s", "factor": 3, "maxDelay": "1h"},
        "breaker": {"failures": 5, "openFor": "30s"},
        "maxConcurrency": 8,
        "resultQueue": "results",
        "poison": {"queue": "failures"},
        "http": {
            "url": "https://example.com/",
            "method": "PUT",
            "headers": {"X-Key": "key"},
            "retryStatuses": [404],
            "signingSecret": "whsec_c2VjcmV0",
        },
    });
    let listed = json!({
        "retry": {"schedule": ["5m", "00:30:00"], "jitter": 0.5, "giveUpAfter": "2d"},
        "poison": {"table": "failures"},
    });
    for options in [exponential, listed] {
        let harness = Harness::with_options(step, &options.to_string());
        assert!(harness.is_ok(), "{harness:?}");
    }
}

#[test]
fn released_keys_outside_a_queue_function_are_accepted() {
    let app = tempfile::tempdir().unwrap();
    let trigger = |binding| json!({"bindings": [binding]});
    let queue = json!({"name": "m", "type": "queueTrigger", "direction": "in", "queueName": "abc"});
    let timer =
        json!({"name": "t", "type": "timerTrigger", "direction": "in", "schedule": "0 0 * * * *"});
    let requeue = json!({
        "defaults": {"retry": {"maxAttempts": 3, "jitter": 0}},
        "functions": {"Intake": {"forwardTo": "Orders"}},
    });
    for (file, contents) in [
        ("host.json", json!({"version": "2.0", "requeue": requeue})),
        ("Orders/function.json", trigger(queue)),
        ("Intake/function.json", trigger(timer)),
    ] {
        let path = app.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents.to_string()).unwrap();
    }
    let harness = Harness::from_app(step, app.path(), "Orders");
    assert!(harness.is_ok(), "{harness:?}");
}
