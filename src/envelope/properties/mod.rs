//! The properties of a Service Bus message. Their JSON is a stored format.

mod name;
mod value;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub(crate) use self::name::PropertyName;
pub use self::value::PropertyValue;
#[cfg(feature = "opentelemetry")]
use super::TraceParent;
use super::{UnknownFields, WithUnknown};
use crate::text::ascii_json_size;

/// The most bytes of properties that are written in an envelope. With this limit, they fit in a
/// message beside any header. Larger ones are stored in a blob.
pub(super) const MAX_INLINE: usize = 4096;

/// The properties of a Service Bus message, from [`Job::properties`](crate::Job::properties). They
/// are the same on every attempt and replay. A message from a Storage Queue has none.
///
/// ```
/// use requeue::Properties;
///
/// let properties = Properties::new().with_subject("order created").with("priority", 3);
/// assert_eq!(properties.subject(), Some("order created"));
/// assert_eq!(properties.get("priority").and_then(|it| it.as_i64()), Some(3));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Properties(pub(crate) Fields);

/// The stored form, which is not part of the public API.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Fields {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) message_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) correlation_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) content_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) session_id: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) application_properties: BTreeMap<String, PropertyValue>,
    #[serde(flatten, skip_deserializing)]
    pub(crate) unknown: UnknownFields,
}

impl Properties {
    /// Creates empty properties, for a [test](crate::testing::Harness::deliver_with_properties).
    ///
    /// ```
    /// assert_eq!(requeue::Properties::new().iter().count(), 0);
    /// ```
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns the `MessageId` that the producer set. Producers can reuse one, so use
    /// [`Job::id`](crate::Job::id) as the idempotency key.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// tracing::info!(message_id = job.properties().message_id(), "received");
    /// # }
    /// ```
    #[must_use]
    pub fn message_id(&self) -> Option<&str> {
        self.0.message_id.as_deref()
    }

    /// Returns the `CorrelationId`.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let request_id = job.properties().correlation_id().unwrap_or(job.id());
    /// # }
    /// ```
    #[must_use]
    pub fn correlation_id(&self) -> Option<&str> {
        self.0.correlation_id.as_deref()
    }

    /// Returns the `Subject`, which older clients call `Label`.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let is_refund = job.properties().subject() == Some("refund");
    /// # }
    /// ```
    #[must_use]
    pub fn subject(&self) -> Option<&str> {
        self.0.subject.as_deref()
    }

    /// Returns the `ContentType`.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let is_xml = job.properties().content_type() == Some("application/xml");
    /// # }
    /// ```
    #[must_use]
    pub fn content_type(&self) -> Option<&str> {
        self.0.content_type.as_deref()
    }

    /// Returns the `SessionId`.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let customer = job.properties().session_id();
    /// # }
    /// ```
    #[must_use]
    pub fn session_id(&self) -> Option<&str> {
        self.0.session_id.as_deref()
    }

    /// Returns the application property with exactly this name.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let tenant = job.properties().get("tenant").and_then(|it| it.as_str());
    /// # }
    /// ```
    #[must_use]
    pub fn get(&self, name: &str) -> Option<&PropertyValue> {
        self.0.application_properties.get(name)
    }

    /// Returns the application properties, sorted by name.
    ///
    /// ```
    /// # fn example(job: requeue::Job) {
    /// let names: Vec<&str> = job.properties().iter().map(|(name, _)| name).collect();
    /// # }
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = (&str, &PropertyValue)> {
        let properties = self.0.application_properties.iter();
        properties.map(|(name, value)| (name.as_str(), value))
    }

    /// Sets an application property.
    ///
    /// ```
    /// let properties = requeue::Properties::new().with("tenant", "fjord").with("urgent", true);
    /// ```
    #[must_use]
    pub fn with(mut self, name: impl Into<String>, value: impl Into<PropertyValue>) -> Self {
        (self.0.application_properties).insert(name.into(), value.into());
        self
    }

    /// Sets the `MessageId`.
    ///
    /// ```
    /// let properties = requeue::Properties::new().with_message_id("order-17");
    /// ```
    #[must_use]
    pub fn with_message_id(mut self, id: impl Into<String>) -> Self {
        self.0.message_id = Some(id.into());
        self
    }

    /// Sets the `CorrelationId`.
    ///
    /// ```
    /// let properties = requeue::Properties::new().with_correlation_id("checkout-4");
    /// ```
    #[must_use]
    pub fn with_correlation_id(mut self, id: impl Into<String>) -> Self {
        self.0.correlation_id = Some(id.into());
        self
    }

    /// Sets the `Subject`.
    ///
    /// ```
    /// let properties = requeue::Properties::new().with_subject("refund");
    /// ```
    #[must_use]
    pub fn with_subject(mut self, subject: impl Into<String>) -> Self {
        self.0.subject = Some(subject.into());
        self
    }

    /// Sets the `ContentType`.
    ///
    /// ```
    /// let properties = requeue::Properties::new().with_content_type("application/xml");
    /// ```
    #[must_use]
    pub fn with_content_type(mut self, content_type: impl Into<String>) -> Self {
        self.0.content_type = Some(content_type.into());
        self
    }

    /// Sets the `SessionId`.
    ///
    /// ```
    /// let properties = requeue::Properties::new().with_session_id("customer-4");
    /// ```
    #[must_use]
    pub fn with_session_id(mut self, id: impl Into<String>) -> Self {
        self.0.session_id = Some(id.into());
        self
    }

    /// Returns the producer's span. Older Azure SDKs write it only to `Diagnostic-Id`.
    #[cfg(feature = "opentelemetry")]
    pub(super) fn traceparent(&self) -> Option<TraceParent> {
        [TraceParent::NAME, "Diagnostic-Id"]
            .into_iter()
            .find_map(|name| TraceParent::parse(self.get(name)?.as_str()?))
    }

    pub(crate) fn needs_blob(&self) -> bool {
        ascii_json_size(&self.0) > MAX_INLINE
    }

    pub(crate) fn to_blob(&self) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec(&self.0)
    }

    /// Returns `None` if the blob is damaged.
    pub(crate) fn from_blob(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes).ok().map(Self::from_stored)
    }

    pub(super) fn from_stored(WithUnknown { known, unknown }: WithUnknown<Fields>) -> Self {
        Self(Fields { unknown, ..known })
    }
}
