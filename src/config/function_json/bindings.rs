//! A function's bindings other than its trigger and its HTTP outputs.

use crate::config::Settings;
use crate::config::source::document::Node;

/// The keys of a binding that the host takes as they are.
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
    pub(crate) is_output: bool,
    /// The first binding expression that a queue trigger would resolve from the message's text.
    pub(crate) message_expression: Option<String>,
}

impl OtherBinding {
    pub(super) fn read(binding: &Node, settings: &Settings) -> Self {
        let text = |key| {
            binding
                .get(key)
                .and_then(Node::text)
                .unwrap_or_default()
                .trim()
        };
        let templates = binding
            .entries()
            .iter()
            .filter(|(key, _)| {
                !LITERAL_KEYS
                    .iter()
                    .any(|literal| literal.eq_ignore_ascii_case(key))
            })
            .filter_map(|(_, value)| value.text());
        Self {
            name: text("name").to_owned(),
            is_output: ["out", "inout"]
                .iter()
                .any(|out| out.eq_ignore_ascii_case(text("direction"))),
            // The host replaces each `%NAME%` first, and that setting can hold an expression too.
            message_expression: templates
                .flat_map(|template| {
                    template
                        .split('%')
                        .skip(1)
                        .step_by(2)
                        .filter_map(|name| settings.get(name))
                        .chain([template])
                })
                .find_map(message_expression),
        }
    }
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
            && !METADATA
                .iter()
                .any(|known| known.eq_ignore_ascii_case(name))
    };
    expressions.find(uses_message).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_the_message_from_its_metadata() {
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
