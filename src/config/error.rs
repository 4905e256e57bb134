//! Configuration errors, each with its location and a suggested fix.

use std::fmt;

use crate::text::printable;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {}; {}", printable(location), printable(problem), printable(fix))]
pub(crate) struct ConfigError {
    location: String,
    problem: String,
    fix: String,
}

impl ConfigError {
    pub(crate) fn new(
        location: impl Into<String>,
        problem: impl Into<String>,
        fix: impl Into<String>,
    ) -> Self {
        Self {
            location: location.into(),
            problem: problem.into(),
            fix: fix.into(),
        }
    }

    /// Prefixes the error's location with `outer`.
    pub(super) fn within(self, outer: impl fmt::Display) -> Self {
        Self {
            location: format!("{outer}: {}", self.location),
            ..self
        }
    }
}

/// All the errors in a configuration, so that the user can fix them together.
#[derive(Debug, Default, thiserror::Error)]
pub(crate) struct ConfigErrors(Vec<ConfigError>);

impl ConfigErrors {
    pub(crate) fn push(&mut self, error: ConfigError) {
        // An error under `defaults` is found once for each function.
        if !self.0.contains(&error) {
            self.0.push(error);
        }
    }

    /// Returns the value of `result`, or records its errors and returns `None`.
    pub(crate) fn collect<T>(&mut self, result: Result<T, impl Into<Self>>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(errors) => {
                self.extend(errors.into().0);
                None
            }
        }
    }

    /// Returns `value` if there are no errors.
    pub(crate) fn into_result<T>(self, value: T) -> Result<T, Self> {
        if self.0.is_empty() {
            Ok(value)
        } else {
            Err(self)
        }
    }

    /// Returns whether an error has been recorded at or under `key`.
    pub(crate) fn has_any_at(&self, key: &str) -> bool {
        self.0
            .iter()
            .any(|error| error.location.to_lowercase().contains(&key.to_lowercase()))
    }

    pub(crate) fn as_slice(&self) -> &[ConfigError] {
        &self.0
    }
}

impl Extend<ConfigError> for ConfigErrors {
    fn extend<I: IntoIterator<Item = ConfigError>>(&mut self, errors: I) {
        for error in errors {
            self.push(error);
        }
    }
}

impl From<ConfigError> for ConfigErrors {
    fn from(error: ConfigError) -> Self {
        Self(vec![error])
    }
}

impl fmt::Display for ConfigErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let [only] = self.as_slice() {
            return only.fmt(f);
        }
        write!(f, "the configuration has {} errors:", self.0.len())?;
        self.0.iter().try_for_each(|error| write!(f, "\n  {error}"))
    }
}

/// Joins names with commas, or returns "none" if there are no names.
pub(super) fn list(names: impl IntoIterator<Item = impl fmt::Display>) -> String {
    let names: Vec<String> = names.into_iter().map(|name| name.to_string()).collect();
    if names.is_empty() {
        "none".to_owned()
    } else {
        names.join(", ")
    }
}

/// Returns the suggested fix for an unknown name: the most similar `known` name if one is close,
/// and otherwise the whole list.
pub(super) fn suggest(name: &str, known: &[impl AsRef<str>]) -> String {
    let known = known.iter().map(AsRef::as_ref);
    let similarity =
        |other: &str| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
    let nearest = known
        .clone()
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    match nearest {
        Some(nearest) if similarity(nearest) > 0.8 => format!("did you mean `{nearest}`?"),
        _ => format!("remove it, or use one of: {}", list(known)),
    }
}
