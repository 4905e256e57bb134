//! Mistakes in the configuration, each with its place and its mend.

use std::fmt;

use crate::util::text::printable;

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

    /// The same fault, reached by way of `outer`.
    pub(super) fn within(self, outer: impl fmt::Display) -> Self {
        Self {
            location: format!("{outer}: {}", self.location),
            ..self
        }
    }
}

/// All the faults that one reading found, so that they can be mended in one go.
#[derive(Debug, Default, thiserror::Error)]
pub(crate) struct ConfigErrors(Vec<ConfigError>);

impl ConfigErrors {
    pub(crate) fn push(&mut self, error: ConfigError) {
        // A fault under `defaults` is met once for each function.
        if !self.0.contains(&error) {
            self.0.push(error);
        }
    }

    /// The value of `result`, whose faults are kept instead if it has none.
    pub(crate) fn collect<T>(&mut self, result: Result<T, impl Into<Self>>) -> Option<T> {
        result.map_err(|errors| self.extend(errors.into().0)).ok()
    }

    /// `value`, unless there are faults.
    pub(crate) fn into_result<T>(self, value: T) -> Result<T, Self> {
        if self.0.is_empty() {
            Ok(value)
        } else {
            Err(self)
        }
    }

    /// Whether a fault has been found at or under this key.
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
        write!(f, "the configuration has {} faults:", self.0.len())?;
        self.0.iter().try_for_each(|error| write!(f, "\n  {error}"))
    }
}

/// Names with commas between them.
pub(super) fn list(names: impl IntoIterator<Item = impl fmt::Display>) -> String {
    let names: Vec<String> = names.into_iter().map(|name| name.to_string()).collect();
    if names.is_empty() {
        "none".to_owned()
    } else {
        names.join(", ")
    }
}

/// The mend for a name that is not among the `known`: the nearest, or else all of them.
pub(super) fn suggest(name: &str, known: &[impl AsRef<str>]) -> String {
    let known = known.iter().map(AsRef::as_ref);
    let likeness = |other: &str| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
    match known
        .clone()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    {
        Some(nearest) if likeness(nearest) > 0.8 => format!("did you mean `{nearest}`?"),
        _ => format!("remove it, or use one of: {}", list(known)),
    }
}
