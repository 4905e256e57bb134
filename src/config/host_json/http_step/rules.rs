//! Reads `retryStatuses`, `doneStatuses`, `doneWhen` and `outcomeHeaders`.

use http::StatusCode;

use crate::config::reader::values::{flag, number, text};
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::{Node, Value};
use crate::step::http::{DoneWhen, ResponseRules};
use crate::text::json_pointer::Scalar;

pub(super) fn read(reader: &mut Reader<'_>, http: &Node) -> ResponseRules {
    let retry_statuses = reader.values(http.get("retryStatuses"), retry_status);
    let done_statuses = reader.values(http.get("doneStatuses"), done_status);
    let rules = ResponseRules {
        retry_statuses: retry_statuses.unwrap_or_default(),
        done_statuses: done_statuses.unwrap_or_default(),
        done_when: done_when(reader, http.get("doneWhen")),
        outcome_headers: (reader.value(http.get("outcomeHeaders"), flag)).unwrap_or(false),
    };
    if let Some(url_from) = http.get("urlFrom").filter(|_| rules.outcome_headers) {
        reader.errors.push(url_from.error(
            "urlFrom cannot have outcomeHeaders, because any receiver could then snooze a message \
             for days, and choose the kinds in your logs",
            r#"set "outcomeHeaders": false for this function"#,
        ));
    }
    if let Some(node) = http.get("doneStatuses")
        && let Some(status) =
            (rules.done_statuses.iter()).find(|it| rules.retry_statuses.contains(it))
    {
        let problem = format!("{} is also in retryStatuses", status.as_u16());
        reader
            .errors
            .push(node.error(problem, "remove it from one of the two"));
    }
    rules
}

fn retry_status(text: &str) -> Parsed<StatusCode> {
    const EXPECTED: &str = "a status from 300 to 599";
    let code = number(300..600, EXPECTED)(text)?;
    StatusCode::from_u16(code).map_err(|_| EXPECTED)
}

/// Deleting a message that the API has not looked at would lose it.
fn done_status(text: &str) -> Parsed<StatusCode> {
    const EXPECTED: &str = "a status from 300 to 499; a 2xx is already done, and 401, 407, 408, \
                            425, 429 and 5xx mean that the API has not done the work";
    let status = retry_status(text).map_err(|_| EXPECTED)?;
    match status.as_u16() {
        401 | 407 | 408 | 425 | 429 | 500.. => Err(EXPECTED),
        _ => Ok(status),
    }
}

fn done_when(reader: &mut Reader<'_>, node: Option<&Node>) -> Option<DoneWhen> {
    let node = reader.any_object(node)?;
    if node.entries().is_empty() {
        let fix = r#"add one, as in {"/ok": true}, or remove doneWhen"#;
        return reader.reject(node.error("there is no condition", fix));
    }
    let conditions = node.entries().iter().filter_map(|(key, node)| {
        let invalid = |expected| node.error("this key is not valid", format!("write {expected}"));
        let pointer = reader.errors.collect(key.parse().map_err(invalid));
        pointer.zip(expected_value(reader, node))
    });
    Some(DoneWhen(conditions.collect()))
}

/// Unlike anywhere else in host.json, `true` and `"true"` differ here, as they do in the response.
fn expected_value(reader: &mut Reader<'_>, node: &Node) -> Option<Scalar<'static>> {
    match &node.value {
        Value::Null => Some(Scalar::Null),
        Value::Literal(literal) => reader.value(Some(node), |_| match literal.parse() {
            Ok(flag) => Ok(Scalar::Bool(flag)),
            Err(_) if literal.parse::<f64>().is_ok() => Ok(Scalar::Number(literal.clone().into())),
            Err(_) => Err("a decimal number"),
        }),
        _ => reader
            .value(Some(node), text)
            .map(|it| Scalar::Text(it.into())),
    }
}
