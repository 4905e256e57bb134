//! Tests the built-in HTTP step.

mod auth;
mod done;
mod exchange;
mod ids;
mod mistakes;
mod outcome_headers;
mod real_apis;
pub(crate) mod recipes;
mod refusals;
mod secrets;
mod signing;
mod tls;
mod trial;
mod values;
mod webhooks;

use serde_json::Value;

use crate::common::{App, Handler};

/// Returns an app whose HTTP step has these keys.
fn app(http: Value) -> App {
    App::new(Value::from_iter([("http", http)]))
}

/// Delivers a new message, and returns the log line of its outcome.
async fn outcome(handler: &Handler, payload: &(impl ToString + ?Sized)) -> String {
    let (status, line) = handler.deliver("m", 1, payload.to_string()).await;
    assert_eq!(status, 200, "{line}");
    line
}

/// Asserts that a log line reports this outcome, with this kind of failure.
#[track_caller]
fn assert_failed(line: &str, outcome: &str, kind: &str) {
    let kind = format!("kind={kind}");
    let has_kind = line.split(' ').any(|field| field == kind);
    assert!(line.starts_with(outcome) && has_kind, "{line}");
}

#[track_caller]
fn assert_done(line: &str) {
    assert!(line.starts_with("done "), "{line}");
}

/// Returns the latest failure message of each parked message.
async fn errors(app: &App) -> Vec<String> {
    let parked = app.parked().await;
    let latest = |it: &Value| it["history"].as_array()?.last()?.get("message").cloned();
    let messages = parked.iter().map(|it| latest(it).unwrap());
    messages.map(|it| it.as_str().unwrap().to_owned()).collect()
}
