//! How long a function remembers its messages.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Retention {
    /// How long an id that is done is not run again.
    pub(crate) duplicates: Option<Duration>,
    /// How long a message can be looked up.
    pub(crate) history: Option<Duration>,
}

impl Retention {
    /// Returns how long an id's row is kept, or `None` if there are no rows.
    pub(crate) fn longest(self) -> Option<Duration> {
        self.duplicates.max(self.history)
    }
}
