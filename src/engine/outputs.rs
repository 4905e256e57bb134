//! Checks that the Functions host can write a step's outputs unchanged.
//!
//! The host silently ignores an output that has no binding, and it fails the whole invocation if
//! it cannot write one. Both would hide the cause, so the message is parked instead.

use serde_json::value::RawValue;

use crate::step::{Failure, INVALID_OUTPUT, Outputs};
use crate::storage::Encoding;

/// An output binding in a queue function's function.json.
#[derive(Clone, Debug)]
pub(crate) struct OutputBinding {
    pub(crate) name: String,
    pub(crate) kind: OutputKind,
}

/// How the host treats a value for an output binding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OutputKind {
    /// The host decodes base64, and sends the bytes as one queue message.
    Queue,
    /// The host decodes base64, and writes the bytes.
    Blob,
    /// Any type with `"dataType": "binary"`. The host does not decode base64 for it, so no value is
    /// certain to arrive unchanged.
    Undecoded,
    /// A table or Cosmos DB, which accepts only a JSON object or an array of objects.
    Document,
    /// Any other type, such as Service Bus. Its extension converts the value.
    Other,
}

/// Returns a permanent failure unless every output can be written.
pub(super) fn check(
    outputs: &Outputs,
    bindings: &[OutputBinding],
    encoding: Encoding,
) -> Result<(), Failure> {
    let invalid = |message: String| Err(Failure::permanent(INVALID_OUTPUT, message));
    for (name, _) in &outputs.named {
        if !bindings.iter().any(|it| it.name.eq_ignore_ascii_case(name)) {
            return invalid(format!(
                "the step set the output `{name}`, but function.json has no output binding of \
                 that name; add the binding, or correct the name"
            ));
        }
    }
    for OutputBinding { name, kind } in bindings {
        let mut values = outputs.values(name);
        let Some(value) = values.next() else {
            continue;
        };
        if values.next().is_some() {
            return invalid(format!(
                "the step set the output `{name}` twice; set it once, and use a Producer to send \
                 several messages"
            ));
        }
        if let Some(reason) = reason_to_reject(value, *kind, encoding) {
            return invalid(format!("the output `{name}` cannot be written: {reason}"));
        }
    }
    Ok(())
}

fn reason_to_reject(value: &[u8], kind: OutputKind, encoding: Encoding) -> Option<String> {
    match kind {
        OutputKind::Queue => encoding.encode(value).err().map(|error| error.to_string()),
        OutputKind::Undecoded => {
            Some("the host would corrupt it; remove dataType from its binding".to_owned())
        }
        OutputKind::Document if !is_documents(value) => {
            Some("its binding needs JSON; set it to an object or an array of objects".to_owned())
        }
        OutputKind::Document | OutputKind::Blob | OutputKind::Other => None,
    }
}

/// Returns whether the value is a JSON object, or an array that contains only objects.
fn is_documents(value: &[u8]) -> bool {
    let is_object = |json: &RawValue| json.get().starts_with('{');
    match serde_json::from_slice::<Vec<&RawValue>>(value) {
        Ok(elements) => elements.into_iter().all(is_object),
        Err(_) => serde_json::from_slice(value).is_ok_and(is_object),
    }
}
