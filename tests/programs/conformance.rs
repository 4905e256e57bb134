//! The step of the conformance test, which `conformance.py` and `conformance.mjs` also have. It
//! obeys a payload that is a command, and returns any other.

use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use requeue::{Failure, Job, Outcome};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Barrier;

static TWELVE: LazyLock<Barrier> = LazyLock::new(|| Barrier::new(12));

#[derive(Default, Deserialize)]
#[serde(default)]
struct Command {
    r#do: String,
    kind: String,
    message: String,
    seconds: u64,
    checkpoint: Value,
}

pub(crate) async fn step(job: Job) -> Result<Outcome, Failure> {
    if job.bytes().starts_with(b"text ") {
        return Ok(Outcome::done_with(job.text()?));
    }
    if !job.bytes().windows(4).take(20).any(|it| it == br#""do""#) {
        return Ok(Outcome::done_with(job.bytes()));
    }
    let command: Command = job.json()?;
    let delay = Duration::from_secs(command.seconds);
    let checkpoint = job.checkpoint::<Value>()?;
    match command.r#do.as_str() {
        "nothing" => return Ok(Outcome::done()),
        "park" => return Err(Failure::permanent(command.kind, command.message)),
        "retry" if job.attempt() == 1 => {
            return Err(Failure::retry(command.kind, command.message).after(delay));
        }
        "throttle" => return Err(Failure::throttled(command.kind, command.message).after(delay)),
        "throw" => return Err(std::io::Error::other(command.message).into()),
        "snooze" if checkpoint.is_none() => {
            return Outcome::snooze_with(delay, &command.checkpoint);
        }
        "hang" => std::future::pending().await,
        "meet" => _ = TWELVE.wait().await,
        _ => {}
    }
    Ok(Outcome::done_with(
        describe(&job, checkpoint.as_ref()).to_string(),
    ))
}

fn describe(job: &Job, checkpoint: Option<&Value>) -> Value {
    let failures: Vec<Value> = (job.failures().iter())
        .map(|it| {
            let millis = it
                .at()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default()
                .as_millis();
            json!([it.attempt(), it.kind(), it.message(), millis])
        })
        .collect();
    let properties = job.properties();
    let own: serde_json::Map<String, Value> = (properties.iter())
        .map(|(name, value)| (name.to_owned(), value.to_string().into()))
        .collect();
    json!({
        "id": job.id(),
        "function": job.function(),
        "attempt": job.attempt(),
        "isLastAttempt": job.is_last_attempt(),
        "failures": failures,
        "checkpoint": checkpoint,
        "traceparent": job.traceparent(),
        "minutesLeft": job.time_left().as_secs() / 60,
        "system": [
            properties.message_id(),
            properties.correlation_id(),
            properties.subject(),
            properties.content_type(),
            properties.session_id(),
        ],
        "own": own,
    })
}
