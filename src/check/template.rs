//! Checks that the app's Bicep template has the app settings that the app needs.

use std::collections::BTreeSet;

use super::Findings;
use crate::config::{Config, LOCAL_SETTINGS, is_deployed};
use crate::text::{decode_lossy, printable};

const TEMPLATE: &str = "infra/main.bicep";

pub(super) fn check(config: &Config, findings: &mut Findings) {
    let Ok(bytes) = std::fs::read(config.root.join(TEMPLATE)) else {
        return;
    };
    let text = decode_lossy(&bytes);
    let template = Template::parse(&text);

    let connections = config
        .connections()
        .filter(|it| !template.has_connection(it));
    let lacks = |name: &&str| is_deployed(name) && !template.has(name);
    let named = config.named_settings.iter().map(String::as_str);
    let needed: BTreeSet<&str> = named.filter(lacks).chain(connections).collect();
    for name in &needed {
        let problem = format!("the app needs the setting {name}, and the template lacks it");
        // Another template can get its settings from a module or a parameter.
        if template.is_from_init {
            findings.error(TEMPLATE, problem, how_to_add(name));
        } else {
            findings.note(TEMPLATE, problem, "add it, unless it is set elsewhere");
        }
    }

    if template.is_from_init {
        for name in config.settings_for_code().filter(lacks) {
            let problem = format!("{} is only in {LOCAL_SETTINGS}", printable(name));
            let fix = format!("if a step reads it, {}", how_to_add(name));
            findings.note(TEMPLATE, problem, fix);
        }
    }
}

fn how_to_add(setting: &str) -> String {
    let setting = printable(setting).replace(':', "__");
    let parameter = setting.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let key = if parameter == setting {
        setting
    } else {
        format!("'{setting}'")
    };
    format!("add `@secure() param {parameter} string`, and `{key}: {parameter}` to appSettings")
}

struct Template<'a> {
    /// Each key of an object, and each value of a key `name`.
    keys: Vec<&'a str>,
    is_from_init: bool,
}

impl<'a> Template<'a> {
    fn parse(text: &'a str) -> Self {
        let tokens = tokens(text);
        let keys = tokens.windows(3).filter_map(|window| match window {
            ["name", ":", key] | [key, ":", _] => Some(*key),
            _ => None,
        });
        Self {
            keys: keys.collect(),
            is_from_init: tokens.windows(2).any(|it| it == ["metadata", "requeue"]),
        }
    }

    fn has(&self, setting: &str) -> bool {
        let setting = setting.replace(':', "__");
        // Settings ignore case, but a resource's property `location` is not the setting `LOCATION`.
        let is_property = |key: &str| key.starts_with(char::is_lowercase);
        (self.keys.iter())
            .any(|key| *key == setting || (!is_property(key) && key.eq_ignore_ascii_case(&setting)))
    }

    /// An identity-based connection is a group of settings.
    fn has_connection(&self, name: &str) -> bool {
        let mut groups = self.keys.iter().filter_map(|it| it.split("__").next());
        let long = format!("AzureWebJobs{name}");
        groups.any(|group| group.eq_ignore_ascii_case(name) || group.eq_ignore_ascii_case(&long))
    }
}

/// Splits Bicep into its names, the contents of its strings, and its symbols, without comments.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    loop {
        text = text.trim_start();
        let Some(first) = text.chars().next() else {
            return tokens;
        };
        let is_name = |c: char| c.is_alphanumeric() || c == '_';
        let (token, rest) = if text.starts_with("//") {
            text.split_once(['\n', '\r'])
                .map_or(("", ""), |it| ("", it.1))
        } else if let Some(comment) = text.strip_prefix("/*") {
            ("", comment.split_once("*/").unwrap_or_default().1)
        } else if let Some(string) = text.strip_prefix("'''") {
            string.split_once("'''").unwrap_or_default()
        } else if let Some(string) = text.strip_prefix('\'') {
            split_string(string)
        } else if is_name(first) {
            text.split_at(text.find(|c| !is_name(c)).unwrap_or(text.len()))
        } else {
            text.split_at(first.len_utf8())
        };
        tokens.extend(Some(token).filter(|it| !it.is_empty()));
        text = rest;
    }
}

/// Splits text at the quote that ends a string.
fn split_string(text: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let is_end = |c| {
        let is_end = c == '\'' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        is_end
    };
    text.split_once(is_end).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_entry_counts_as_a_setting() {
        let template = Template::parse(
            "param ONLY_PARAMETER string // COMMENT: x\r\n/* BLOCK: x */ var a = {\n\
             url: 'https://it\\'s // IN_STRING: x', PLAIN: 'x', 'A.B__C': x, location: x }\n\
             var b = [{ name: 'LISTED', value: x }, { name: 'Bus__fullyQualifiedNamespace' }]",
        );
        for name in ["PLAIN", "plain", "A.B:C", "LISTED"] {
            assert!(template.has(name), "{name}");
        }
        for name in [
            "ONLY_PARAMETER",
            "COMMENT",
            "BLOCK",
            "IN_STRING",
            "LOCATION",
        ] {
            assert!(!template.has(name), "{name}");
        }
        assert!(template.has_connection("bus") && !template.has_connection("Other"));
    }
}
