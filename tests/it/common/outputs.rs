//! How the Functions host turns a response's values into queue messages and blobs.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;

/// Returns the name of each output binding in `bindings` with what the host would write to it. A
/// binding that would receive several messages is listed once for each.
pub(super) fn written(bindings: &Value, response: &Value) -> Vec<(String, Vec<u8>)> {
    let mut written = Vec::new();
    for binding in bindings.as_array().unwrap() {
        let name = binding["name"].as_str().unwrap();
        let value = match name {
            "$return" => &response["ReturnValue"],
            _ => &response["Outputs"][name],
        };
        let values = convert(binding, value).into_iter();
        written.extend(values.map(|bytes| (name.to_owned(), bytes)));
    }
    written
}

fn convert(binding: &Value, value: &Value) -> Vec<Vec<u8>> {
    let split = |elements: &[Value]| elements.iter().map(|it| it.to_string().into()).collect();
    match value {
        Value::Null => Vec::new(),
        Value::String(text) => {
            if binding["dataType"] != "binary"
                && let Ok(decoded) = BASE64_STANDARD.decode(text)
            {
                vec![decoded]
            } else if let Ok(Value::Array(elements)) = serde_json::from_str(text) {
                split(&elements)
            } else {
                vec![text.clone().into()]
            }
        }
        Value::Array(elements) => split(elements),
        other => vec![format!("{other:#}").into()],
    }
}
