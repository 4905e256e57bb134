//! Turns nodes into typed values, and goes on after a fault.

pub(super) mod values;

use std::collections::BTreeSet;

use crate::config::error::suggest;
use crate::config::source::document::{Node, Value};
use crate::config::source::settings::unresolved_reference;
use crate::config::{ConfigError, ConfigErrors, Settings};
use crate::util::text::prefix;

/// A value, or a description of what was expected instead.
pub(super) type Parsed<T> = Result<T, &'static str>;

pub(super) struct Reader<'a> {
    pub(super) settings: &'a Settings,
    pub(super) errors: ConfigErrors,
    named: BTreeSet<String>,
    /// Whether a value that names an app setting is passed over.
    deferring: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(settings: &'a Settings, errors: ConfigErrors) -> Self {
        Self {
            settings,
            errors,
            named: BTreeSet::new(),
            deferring: false,
        }
    }

    /// The faults, and the app settings that the values named.
    pub(super) fn finish(self) -> (ConfigErrors, BTreeSet<String>) {
        (self.errors, self.named)
    }

    /// Runs `read` without looking up any app setting.
    pub(super) fn deferring(&mut self, read: impl FnOnce(&mut Self)) {
        self.deferring = true;
        read(self);
        self.deferring = false;
    }

    /// Checks that a node is an object.
    pub(super) fn any_object<'n>(&mut self, node: Option<&'n Node>) -> Option<&'n Node> {
        let node = node?;
        if matches!(node.value, Value::Object(_)) {
            return Some(node);
        }
        self.refuse(node.error("this is not an object", r#"write it as {"key": value}"#))
    }

    /// Checks that a node is an object with none but the `known` keys.
    pub(super) fn object<'n>(
        &mut self,
        node: Option<&'n Node>,
        known: &[&str],
    ) -> Option<&'n Node> {
        let node = self.any_object(node)?;
        for (key, child) in node.entries() {
            if !known.iter().any(|name| name.eq_ignore_ascii_case(key)) {
                self.errors
                    .push(child.error("unknown key", suggest(key, known)));
            }
        }
        Some(node)
    }

    /// A list's items. App settings give a list as an object with the keys 0, 1 and so on.
    pub(super) fn list<'n>(&mut self, node: Option<&'n Node>) -> Option<Vec<&'n Node>> {
        let node = node?;
        let numbered = node
            .entries()
            .iter()
            .map(|(key, item)| Some((key.parse::<usize>().ok()?, item)));
        match numbered.collect::<Option<Vec<_>>>() {
            Some(mut items) if node.text().is_none() => {
                items.sort_by_key(|&(index, _)| index);
                Some(items.into_iter().map(|(_, item)| item).collect())
            }
            _ => self.refuse(node.error("this is not a list", "write it as [first, second]")),
        }
    }

    pub(super) fn values<T>(
        &mut self,
        node: Option<&Node>,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Option<Vec<T>> {
        Some(
            self.list(node)?
                .into_iter()
                .filter_map(|item| self.value(Some(item), &parse))
                .collect(),
        )
    }

    pub(super) fn value<T>(
        &mut self,
        node: Option<&Node>,
        parse: impl FnOnce(&str) -> Parsed<T>,
    ) -> Option<T> {
        let node = node?;
        // What is shown is what was written, and never the value of a setting that it names.
        let written = prefix(node.text().unwrap_or_default(), 80);
        self.scalar(node, parse, &format!("`{written}`"))
    }

    /// Like [`Self::value`], for a value that a fault must not show.
    pub(super) fn secret<T>(
        &mut self,
        node: Option<&Node>,
        parse: impl FnOnce(&str) -> Parsed<T>,
    ) -> Option<T> {
        self.scalar(node?, parse, "this value")
    }

    pub(super) fn required<'n>(
        &mut self,
        object: &'n Node,
        key: &str,
        fix: &str,
    ) -> Option<&'n Node> {
        object
            .get(key)
            .or_else(|| self.refuse(object.error(format!("`{key}` is missing"), fix)))
    }

    pub(super) fn refuse<T>(&mut self, error: ConfigError) -> Option<T> {
        self.errors.push(error);
        None
    }

    fn scalar<T>(
        &mut self,
        node: &Node,
        parse: impl FnOnce(&str) -> Parsed<T>,
        shown: &str,
    ) -> Option<T> {
        let Some(written) = node.text() else {
            return self.refuse(node.error(
                "this is not a single value",
                "write text or a number, without [ ] or { }",
            ));
        };
        if let Some(service) = unresolved_reference(written).filter(|_| !self.deferring) {
            return self.refuse(node.error(
                format!("this {service} reference has not been resolved"),
                "Azure resolves one only as the whole value of an app setting, and only if the app's identity can read it",
            ));
        }
        let parsed = parse(self.expand(node, written)?.trim());
        self.errors.collect(parsed.map_err(|expected| {
            node.error(format!("{shown} is not valid"), format!("write {expected}"))
        }))
    }

    /// Replaces each `%NAME%` with that app setting, and `%%` with a percent sign.
    fn expand(&mut self, node: &Node, written: &str) -> Option<String> {
        let (mut expanded, mut rest, mut whole) = (String::new(), written, true);
        while let Some((before, after)) = rest.split_once('%')
            && let Some((name, after)) = after.split_once('%')
        {
            expanded += before;
            match if name.is_empty() {
                Some("%")
            } else {
                self.setting(node, name)
            } {
                Some(value) => expanded += value,
                None => whole = false,
            }
            rest = after;
        }
        whole.then(|| expanded + rest)
    }

    fn setting(&mut self, node: &Node, name: &str) -> Option<&'a str> {
        let is_name = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "_.:-".contains(c));
        if !is_name {
            // It is most likely part of an escaped URL, which may hold a secret.
            return self.refuse(node.error(
                "two percent signs enclose no setting's name",
                "write %% for a percent sign",
            ));
        }
        self.named.insert(name.to_owned());
        if self.deferring {
            return None;
        }
        self.errors.collect(
            self.settings
                .require_resolved(name)
                .map_err(|error| error.within(&node.location)),
        )?;
        self.settings.get_even_if_empty(name).or_else(|| {
            let fix = format!(
                "{} (for a percent sign, write %%)",
                self.settings.how_to_add(name)
            );
            self.refuse(node.error(format!("the app setting {name} is not set"), fix))
        })
    }
}
