//! A function's bindings, other than its trigger and an HTTP trigger's response.

use std::collections::BTreeMap;

use super::enum_value;
use crate::config::Settings;
use crate::config::source::document::Node;
use crate::engine::OutputKind;

/// The keys of a binding in which the host does not resolve binding expressions.
const LITERAL_KEYS: &[&str] = &["name", "type", "direction", "dataType", "connection"];

/// The names in a binding expression that do not come from a queue message's text.
const METADATA: &[&str] = &[
    "dateTime",
    "dequeueCount",
    "expirationTime",
    "id",
    "insertionTime",
    "nextVisibleTime",
    "popReceipt",
    "rand-guid",
    "sys",
];

#[derive(Clone, Debug)]
pub(crate) struct OtherBinding {
    pub(crate) name: String,
    /// The value of `type`, in lowercase.
    pub(crate) binding_type: String,
    pub(crate) is_output: bool,
    /// Whether `dataType` is `binary`.
    is_binary: bool,
    /// The first binding expression that a queue trigger would resolve from the message's text.
    pub(crate) message_expression: Option<String>,
    /// The keys that say where the data goes, in lowercase, with their values.
    destination: BTreeMap<String, String>,
}

impl OtherBinding {
    pub(super) fn read(binding: &Node, settings: &Settings) -> Self {
        let name = binding.get("name").and_then(Node::text).unwrap_or_default();
        Self {
            name: name.trim().to_owned(),
            binding_type: enum_value(binding, "type"),
            is_output: ["out", "inout"].contains(&enum_value(binding, "direction").as_str()),
            is_binary: enum_value(binding, "dataType") == "binary",
            message_expression: templates(binding, settings).find_map(message_expression),
            destination: destination(binding),
        }
    }

    /// Returns whether the host would write the same value to the same place for both bindings.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        (
            &self.name,
            &self.binding_type,
            self.output_kind(),
            &self.destination,
        ) == (
            &other.name,
            &other.binding_type,
            other.output_kind(),
            &other.destination,
        )
    }

    /// Returns how the host treats a step's value for this binding, or `None` if a step cannot
    /// write to it.
    pub(crate) fn output_kind(&self) -> Option<OutputKind> {
        if !self.is_output {
            return None;
        }
        match self.binding_type.as_str() {
            "http" => None,
            _ if self.is_binary => Some(OutputKind::Undecoded),
            "queue" => Some(OutputKind::Queue),
            "blob" => Some(OutputKind::Blob),
            "table" | "cosmosdb" => Some(OutputKind::Document),
            _ => Some(OutputKind::Other),
        }
    }
}

fn destination(binding: &Node) -> BTreeMap<String, String> {
    let entries = binding.entries().iter();
    entries
        .filter_map(|(key, value)| Some((key.to_ascii_lowercase(), value.text()?.to_owned())))
        // A key such as `//` is a comment.
        .filter(|(key, _)| key.starts_with(char::is_alphabetic))
        .filter(|(key, _)| !["name", "type", "direction", "datatype"].contains(&key.as_str()))
        .collect()
}

/// Returns every text of the binding that can contain a binding expression.
fn templates<'a>(binding: &'a Node, settings: &'a Settings) -> impl Iterator<Item = &'a str> {
    let is_literal = |key: &str| LITERAL_KEYS.iter().any(|it| it.eq_ignore_ascii_case(key));
    let mut templates = Vec::new();
    for (key, value) in binding.entries() {
        if let Some(template) = value.text().filter(|_| !is_literal(key)) {
            // The host replaces each `%NAME%` first, and that setting can contain an expression.
            let setting_names = template.split('%').skip(1).step_by(2);
            templates.extend(setting_names.filter_map(|name| settings.get(name)));
            templates.push(template);
        }
    }
    templates.into_iter()
}

fn message_expression(template: &str) -> Option<String> {
    // `{{` is a literal brace, and `{name:format}` formats a value.
    let unescaped = template.replace("{{", "");
    let mut expressions = unescaped
        .split('{')
        .skip(1)
        .filter_map(|rest| Some(rest.split_once('}')?.0));
    let uses_message = |expression: &&str| {
        let name = expression.split(['.', ':']).next().unwrap_or_default();
        name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && !METADATA.iter().any(|it| it.eq_ignore_ascii_case(name))
    };
    expressions.find(uses_message).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinguishes_the_message_from_its_metadata() {
        for (template, expression) in [
            ("docs/{orderId}.txt", Some("orderId")),
            ("{DateTime:yyyy}/{queueTrigger}", Some("queueTrigger")),
            ("select * from c where c.id = {order.id}", Some("order.id")),
            ("logs/{rand-guid}-{Id}-{sys.UtcNow}", None),
            ("literal/{{orderId}}", None),
            (r#"{"a": 1}"#, None),
        ] {
            assert_eq!(
                message_expression(template).as_deref(),
                expression,
                "{template}"
            );
        }
    }
}
