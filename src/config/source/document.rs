//! Parses JSON in the same way as the host. Comments, trailing commas, single quotes and unquoted
//! keys are allowed, keys are case-insensitive, and every scalar can be read as a string.

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast};

use crate::config::ConfigError;
use crate::text;

/// A JSON value and its location.
#[derive(Clone, Default)]
pub(crate) struct Node {
    pub(crate) value: Value,
    /// The file, line and key path, or the name of the app setting.
    pub(crate) location: String,
}

/// A JSON value. As in .NET configuration, a list's items have the keys `0`, `1` and so on.
#[derive(Clone, Default)]
pub(crate) enum Value {
    #[default]
    Null,
    Text(String),
    /// A number or a boolean, as it is written.
    Literal(String),
    List(Vec<(String, Node)>),
    Object(Vec<(String, Node)>),
}

impl Node {
    pub(crate) fn entries(&self) -> &[(String, Self)] {
        match &self.value {
            Value::List(entries) | Value::Object(entries) => entries,
            Value::Null | Value::Text(_) | Value::Literal(_) => &[],
        }
    }

    /// Returns the entries that are not null.
    pub(crate) fn present_entries(&self) -> impl Iterator<Item = &(String, Self)> {
        (self.entries().iter()).filter(|(_, node)| !matches!(node.value, Value::Null))
    }

    /// Returns the value of `key`, unless it is missing or null.
    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        let (_, node) = self
            .entries()
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(key))?;
        match node.value {
            Value::Null => None,
            _ => Some(node),
        }
    }

    /// Returns the value at a dot-separated path.
    pub(crate) fn at(&self, path: &str) -> Option<&Self> {
        path.split('.').try_fold(self, Self::get)
    }

    pub(crate) fn is_object(&self) -> bool {
        matches!(self.value, Value::Object(_))
    }

    pub(crate) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Literal(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn error(&self, problem: impl Into<String>, fix: impl Into<String>) -> ConfigError {
        ConfigError::new(&self.location, problem, fix)
    }

    /// Sets the value at `path` to `node`, creating any missing parent objects.
    pub(crate) fn set(&mut self, path: &[&str], node: Self) {
        match path {
            [] => *self = node,
            [key, rest @ ..] => self.edit(key, |child| {
                if child.location.is_empty() {
                    child.location.clone_from(&node.location);
                }
                child.set(rest, node);
            }),
        }
    }

    /// Merges `overlay` into this value. Objects are merged key by key, and any other value is
    /// replaced.
    pub(crate) fn merge(&mut self, overlay: &Self) {
        match (&self.value, &overlay.value) {
            (Value::Object(_), Value::Object(entries)) => {
                self.location.clone_from(&overlay.location);
                for (key, node) in entries {
                    self.edit(key, |child| child.merge(node));
                }
            }
            _ => self.clone_from(overlay),
        }
    }

    fn edit(&mut self, key: &str, edit: impl FnOnce(&mut Self)) {
        let (Value::List(entries) | Value::Object(entries)) = &mut self.value else {
            self.value = Value::Object(Vec::new());
            return self.edit(key, edit);
        };
        if let Some((_, child)) = entries
            .iter_mut()
            .find(|(name, _)| name.eq_ignore_ascii_case(key))
        {
            edit(child);
        } else {
            let mut child = Self::default();
            edit(&mut child);
            entries.push((key.to_owned(), child));
        }
    }
}

/// Parses a file that contains a single JSON object.
pub(crate) fn parse(file: &str, bytes: &[u8]) -> Result<Node, ConfigError> {
    let text = text::decode(bytes)
        .map_err(|error| ConfigError::new(file, error.to_string(), "save the file as UTF-8"))?;
    let options = ParseOptions {
        allow_missing_commas: false,
        ..ParseOptions::default()
    };
    let parsed = jsonc_parser::parse_to_ast(&text, &CollectOptions::default(), &options).map_err(
        |error| {
            let location = format!("{file}:{}:{}", error.line_display(), error.column_display());
            ConfigError::new(
                location,
                format!("this is not JSON: {}", error.kind()),
                "check the quotes, commas and brackets here",
            )
        },
    )?;
    let Some(root @ ast::Value::Object(_)) = parsed.value else {
        return Err(ConfigError::new(
            file,
            "the file does not contain a JSON object",
            "start it with `{` and end it with `}`",
        ));
    };
    let line_ends = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
    SourceFile { file, line_ends }.node(root, "")
}

struct SourceFile<'a> {
    file: &'a str,
    line_ends: Vec<usize>,
}

impl SourceFile<'_> {
    fn node(&self, value: ast::Value<'_>, path: &str) -> Result<Node, ConfigError> {
        let line = 1 + self.line_ends.partition_point(|&end| end < value.start());
        let location = if path.is_empty() {
            self.file.to_owned()
        } else {
            format!("{}:{line}: {path}", self.file)
        };
        let value = match value {
            ast::Value::NullKeyword(_) => Value::Null,
            ast::Value::StringLit(text) => Value::Text(text.value.into_owned()),
            ast::Value::NumberLit(number) => Value::Literal(number.value.to_owned()),
            ast::Value::BooleanLit(flag) => Value::Literal(flag.value.to_string()),
            ast::Value::Array(array) => {
                let mut items = Vec::new();
                for (index, item) in array.elements.into_iter().enumerate() {
                    let node = self.node(item, &format!("{path}[{index}]"))?;
                    items.push((index.to_string(), node));
                }
                Value::List(items)
            }
            ast::Value::Object(object) => Value::Object(self.entries(object, path)?),
        };
        Ok(Node { value, location })
    }

    fn entries(
        &self,
        object: ast::Object<'_>,
        path: &str,
    ) -> Result<Vec<(String, Node)>, ConfigError> {
        let mut entries: Vec<(String, Node)> = Vec::new();
        for property in object.properties {
            let key = property.name.into_string();
            let node = self.node(
                property.value,
                format!("{path}.{key}").trim_start_matches('.'),
            )?;
            // Keys such as `//` are used as comments, so they may be repeated.
            let is_name = key.starts_with(|c: char| c.is_alphanumeric());
            let is_duplicate = |(other, _): &(String, Node)| other.eq_ignore_ascii_case(&key);
            if is_name && entries.iter().any(is_duplicate) {
                return Err(node.error("this key is a duplicate", "remove one of the two"));
            }
            entries.push((key, node));
        }
        Ok(entries)
    }
}
