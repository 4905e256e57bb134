//! Converts nodes into typed values, collecting errors instead of stopping at the first.

pub(crate) mod foreign_syntax;
pub(super) mod values;

use std::collections::BTreeSet;

use self::values::flag;
use crate::config::error::suggest;
use crate::config::source::document::Node;
use crate::config::source::settings::unresolved_reference;
use crate::config::{ConfigError, ConfigErrors, Settings};
use crate::text::prefix;

const TURN_OFF: &str = "to turn it off, write null or remove the key";

/// A parsed value, or a description of the expected value.
pub(super) type Parsed<T> = Result<T, &'static str>;

/// A part of a value: text that the file has, or the app setting that a `%NAME%` stands for.
pub(super) enum Piece {
    Written(String),
    Setting(String),
}

impl Piece {
    fn text(&self) -> &str {
        let (Self::Written(text) | Self::Setting(text)) = self;
        text
    }

    fn text_mut(&mut self) -> &mut String {
        let (Self::Written(text) | Self::Setting(text)) = self;
        text
    }
}

pub(super) struct Reader<'a> {
    pub(super) settings: &'a Settings,
    pub(super) errors: ConfigErrors,
    referenced_settings: BTreeSet<String>,
    /// Whether to skip values that reference an app setting.
    skip_settings: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(settings: &'a Settings, errors: ConfigErrors) -> Self {
        Self {
            settings,
            errors,
            referenced_settings: BTreeSet::new(),
            skip_settings: false,
        }
    }

    /// Returns the errors, and the names of the app settings that the values referenced.
    pub(super) fn finish(self) -> (ConfigErrors, BTreeSet<String>) {
        (self.errors, self.referenced_settings)
    }

    /// Runs `read` without looking up any app setting.
    pub(super) fn without_settings(&mut self, read: impl FnOnce(&mut Self)) {
        self.skip_settings = true;
        read(self);
        self.skip_settings = false;
    }

    /// Checks that a node is an object.
    pub(super) fn any_object<'n>(&mut self, node: Option<&'n Node>) -> Option<&'n Node> {
        let node = node?;
        if node.is_object() {
            return Some(node);
        }
        let fix = match node.text().map(|text| flag(text.trim())) {
            Some(Ok(false)) => TURN_OFF,
            Some(Ok(true)) => {
                r#"to turn it on, write its keys as {"key": value}, or {} if it needs none"#
            }
            _ => r#"write it as {"key": value}"#,
        };
        self.reject(node.error("this is not an object", fix))
    }

    /// Checks that a node is an object that has only `known` keys.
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

    /// Returns a list's items. App settings represent a list as an object with the keys 0, 1 and so
    /// on.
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
            _ => self.reject(node.error("this is not a list", "write it as [first, second]")),
        }
    }

    /// Returns a list's items, or a single value in place of a list. `fix` is for an empty list.
    pub(super) fn one_or_more<'n>(
        &mut self,
        node: Option<&'n Node>,
        fix: &str,
    ) -> Option<Vec<&'n Node>> {
        match node? {
            one if one.text().is_some() => Some(vec![one]),
            empty if empty.entries().is_empty() => {
                self.reject(empty.error("the list is empty", fix))
            }
            several => self.list(Some(several)),
        }
    }

    pub(super) fn values<T>(
        &mut self,
        node: Option<&Node>,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Option<Vec<T>> {
        let items = self.list(node)?.into_iter();
        let values = items.filter_map(|item| self.value(Some(item), &parse));
        Some(values.collect())
    }

    pub(super) fn value<T>(
        &mut self,
        node: Option<&Node>,
        parse: impl FnOnce(&str) -> Parsed<T>,
    ) -> Option<T> {
        let node = node?;
        // An error shows the text as written, and never the value of a setting that it references.
        let written = prefix(node.text().unwrap_or_default(), 80);
        self.scalar(node, joined(parse), &format!("`{written}`"))
    }

    /// Parses a value like [`Self::value`], but never includes it in an error.
    pub(super) fn secret<T>(
        &mut self,
        node: Option<&Node>,
        parse: impl FnOnce(&str) -> Parsed<T>,
    ) -> Option<T> {
        self.pieces(node?, joined(parse))
    }

    /// Parses a value like [`Self::secret`], but keeps its app settings apart from its own text.
    pub(super) fn pieces<T>(
        &mut self,
        node: &Node,
        parse: impl FnOnce(&[Piece]) -> Parsed<T>,
    ) -> Option<T> {
        self.scalar(node, parse, "this value")
    }

    pub(super) fn required<'n>(
        &mut self,
        object: &'n Node,
        key: &str,
        fix: &str,
    ) -> Option<&'n Node> {
        object
            .get(key)
            .or_else(|| self.reject(object.error(format!("`{key}` is missing"), fix)))
    }

    /// Records `error` and returns `None`.
    pub(super) fn reject<T>(&mut self, error: ConfigError) -> Option<T> {
        self.errors.push(error);
        None
    }

    fn scalar<T>(
        &mut self,
        node: &Node,
        parse: impl FnOnce(&[Piece]) -> Parsed<T>,
        shown: &str,
    ) -> Option<T> {
        let Some(written) = node.text() else {
            return self.reject(node.error(
                "this is not a single value",
                "write a string or a number, without [ ] or { }",
            ));
        };
        if !self.skip_settings
            && let Some(service) = unresolved_reference(written)
        {
            return self.reject(node.error(
                format!("this {service} reference has not been resolved"),
                "Azure resolves a reference only as the whole value of an app setting, and \
                 only if the app's identity can read it",
            ));
        }
        let parsed = parse(&trimmed(self.expand(node, written)?));
        self.errors.collect(parsed.map_err(|expected| {
            let fix = match foreign_syntax::find(written) {
                Some(foreign) => foreign.fix().to_owned(),
                None if written.eq_ignore_ascii_case("false") => {
                    format!("write {expected}; {TURN_OFF}")
                }
                None => format!("write {expected}"),
            };
            node.error(format!("{shown} is not valid"), fix)
        }))
    }

    /// Replaces each `%NAME%` with that app setting, and `%%` with a percent sign.
    fn expand(&mut self, node: &Node, written: &str) -> Option<Vec<Piece>> {
        let mut pieces = Vec::new();
        let mut text = String::new();
        let mut rest = written;
        let mut is_complete = true;
        while let Some((before, after)) = rest.split_once('%')
            && let Some((name, after)) = after.split_once('%')
        {
            text += before;
            if name.is_empty() {
                text.push('%');
            } else if let Some(value) = self.setting(node, name) {
                pieces.push(Piece::Written(std::mem::take(&mut text)));
                pieces.push(Piece::Setting(value.to_owned()));
            } else {
                // Continue, so that every missing setting is reported.
                is_complete = false;
            }
            rest = after;
        }
        pieces.push(Piece::Written(text + rest));
        is_complete.then_some(pieces)
    }

    fn setting(&mut self, node: &Node, name: &str) -> Option<&'a str> {
        let is_name = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "_.:-".contains(c));
        if !is_name {
            // The error omits the text, which is probably part of a percent-encoded URL and may
            // contain a secret.
            return self.reject(node.error(
                "the text between two percent signs is not a valid setting name",
                "write %% for a percent sign",
            ));
        }
        self.referenced_settings.insert(name.to_owned());
        if self.skip_settings {
            return None;
        }
        if let Err(error) = self.settings.require_resolved(name) {
            return self.reject(error.within(&node.location));
        }
        self.settings.get_even_if_empty(name).or_else(|| {
            let fix = format!(
                "{} (for a percent sign, write %%)",
                self.settings.how_to_add(name)
            );
            self.reject(node.error(format!("the app setting {name} is not set"), fix))
        })
    }
}

/// Turns a parser of text into a parser of the pieces that make up the text.
fn joined<T>(parse: impl FnOnce(&str) -> Parsed<T>) -> impl FnOnce(&[Piece]) -> Parsed<T> {
    move |pieces| parse(&pieces.iter().map(Piece::text).collect::<String>())
}

/// Removes the white space around the whole value, and any empty piece.
fn trimmed(mut pieces: Vec<Piece>) -> Vec<Piece> {
    for text in pieces.iter_mut().map(Piece::text_mut) {
        *text = text.trim_start().to_owned();
        if !text.is_empty() {
            break;
        }
    }
    for text in pieces.iter_mut().rev().map(Piece::text_mut) {
        text.truncate(text.trim_end().len());
        if !text.is_empty() {
            break;
        }
    }
    pieces.retain(|piece| !piece.text().is_empty());
    pieces
}
