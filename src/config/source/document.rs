//! JSON as the host reads it: comments, trailing commas, single quotes and bare keys are allowed,
//! keys match in any letter case, and every scalar is text.

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast};

use crate::config::ConfigError;
use crate::util::text;

/// A value, and where it was written.
#[derive(Clone, Default)]
pub(crate) struct Node {
    pub(crate) value: Value,
    /// The file, line and key's path, or the app setting.
    pub(crate) location: String,
}

/// As in .NET's configuration, a list's items are entries with the keys `0`, `1` and so on.
#[derive(Clone, Default)]
pub(crate) enum Value {
    #[default]
    Null,
    Text(String),
    List(Vec<(String, Node)>),
    Object(Vec<(String, Node)>),
}

impl Node {
    pub(crate) fn entries(&self) -> &[(String, Self)] {
        match &self.value {
            Value::List(entries) | Value::Object(entries) => entries,
            Value::Null | Value::Text(_) => &[],
        }
    }

    /// The value under `key`, unless it is null.
    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        let (_, node) = self
            .entries()
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(key))?;
        (!matches!(node.value, Value::Null)).then_some(node)
    }

    /// The value at a dotted path.
    pub(crate) fn at(&self, path: &str) -> Option<&Self> {
        path.split('.').try_fold(self, Self::get)
    }

    pub(crate) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub(crate) fn error(&self, problem: impl Into<String>, fix: impl Into<String>) -> ConfigError {
        ConfigError::new(&self.location, problem, fix)
    }

    /// Puts `node` at `path`, making any objects on the way.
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

    /// Lays `over` on this value. Objects merge key by key, and anything else replaces.
    pub(crate) fn merge(&mut self, over: &Self) {
        match (&self.value, &over.value) {
            (Value::Object(_), Value::Object(entries)) => {
                self.location.clone_from(&over.location);
                for (key, node) in entries {
                    self.edit(key, |child| child.merge(node));
                }
            }
            _ => self.clone_from(over),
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

/// Parses a file that holds one object.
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
            "the file does not hold a JSON object",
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
            ast::Value::NumberLit(number) => Value::Text(number.value.to_owned()),
            ast::Value::BooleanLit(flag) => Value::Text(flag.value.to_string()),
            ast::Value::Array(array) => {
                let item = |(index, item): (usize, _)| {
                    Ok((
                        index.to_string(),
                        self.node(item, &format!("{path}[{index}]"))?,
                    ))
                };
                Value::List(
                    array
                        .elements
                        .into_iter()
                        .enumerate()
                        .map(item)
                        .collect::<Result<_, _>>()?,
                )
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
            // People repeat keys such as `//` to write comments.
            let is_name = key.starts_with(|c: char| c.is_alphanumeric());
            if is_name
                && entries
                    .iter()
                    .any(|(other, _)| other.eq_ignore_ascii_case(&key))
            {
                return Err(node.error("this key is given twice", "keep one"));
            }
            entries.push((key, node));
        }
        Ok(entries)
    }
}
