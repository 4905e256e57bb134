//! Names one of a message's properties, in the syntax of Service Bus's own SQL filters.

use std::borrow::Cow;
use std::str::FromStr;

use super::Properties;
use crate::text::json_pointer::Scalar;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum PropertyName {
    System(SystemProperty),
    Application(String),
}

/// The system properties that stay with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SystemProperty {
    MessageId,
    CorrelationId,
    Subject,
    ContentType,
    SessionId,
}

impl SystemProperty {
    const ALL: [(&str, Self); 5] = [
        ("MessageId", Self::MessageId),
        ("CorrelationId", Self::CorrelationId),
        ("Subject", Self::Subject),
        ("ContentType", Self::ContentType),
        ("SessionId", Self::SessionId),
    ];

    fn named(name: &str) -> Option<Self> {
        let mut all = Self::ALL.into_iter();
        let (_, property) = all.find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(property)
    }

    fn value(self, properties: &Properties) -> Option<&str> {
        match self {
            Self::MessageId => properties.message_id(),
            Self::CorrelationId => properties.correlation_id(),
            Self::Subject => properties.subject(),
            Self::ContentType => properties.content_type(),
            Self::SessionId => properties.session_id(),
        }
    }
}

impl PropertyName {
    /// Returns the property's value, unless it is missing or null.
    pub(crate) fn value<'a>(&self, properties: &'a Properties) -> Option<Scalar<'a>> {
        match self {
            Self::System(property) => Some(Scalar::Text(property.value(properties)?.into())),
            Self::Application(name) => {
                Some(properties.get(name).filter(|it| !it.is_null())?.scalar())
            }
        }
    }

    /// Returns `properties` with this one set to `text`.
    pub(crate) fn set(&self, properties: Properties, text: &str) -> Properties {
        match self {
            Self::System(SystemProperty::MessageId) => properties.with_message_id(text),
            Self::System(SystemProperty::CorrelationId) => properties.with_correlation_id(text),
            Self::System(SystemProperty::Subject) => properties.with_subject(text),
            Self::System(SystemProperty::ContentType) => properties.with_content_type(text),
            Self::System(SystemProperty::SessionId) => properties.with_session_id(text),
            Self::Application(name) => properties.with(name, text),
        }
    }

    pub(crate) fn text<'a>(&self, properties: &'a Properties) -> Option<Cow<'a, str>> {
        self.value(properties).map(Scalar::into_text)
    }
}

impl FromStr for PropertyName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = match text.split_once('.') {
            Some((scope, name)) if scope.eq_ignore_ascii_case("sys") => {
                return SystemProperty::named(name).map(Self::System).ok_or(
                    "sys.MessageId, sys.CorrelationId, sys.Subject, sys.ContentType or \
                     sys.SessionId",
                );
            }
            Some((scope, name)) if scope.eq_ignore_ascii_case("user") => name,
            _ if SystemProperty::named(text).is_some() => {
                return Err(
                    "`sys.` before it for Service Bus's own property, or `user.` for an \
                            application property",
                );
            }
            _ => text,
        };
        if name.is_empty() {
            return Err("the name of an application property, or one such as sys.CorrelationId");
        }
        Ok(Self::Application(name.to_owned()))
    }
}

impl Properties {
    /// Returns the name and the value of each system property that is set.
    pub(crate) fn system(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let all = SystemProperty::ALL.into_iter();
        all.filter_map(|(name, property)| Some((name, property.value(self)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_selects_a_system_or_an_application_property() {
        let properties = (Properties::new().with_subject("system"))
            .with("Subject", "application")
            .with("a.b", 1)
            .with("nothing", None::<bool>);
        for (name, text) in [
            ("sys.subject", Some("system")),
            ("user.Subject", Some("application")),
            ("a.b", Some("1")),
            ("A.B", None),
            ("nothing", None),
            ("sys.SessionId", None),
        ] {
            let name: PropertyName = name.parse().unwrap();
            assert_eq!(name.text(&properties).as_deref(), text, "{name:?}");
        }
        for name in ["", "user.", "sys.To", "correlationId"] {
            assert!(name.parse::<PropertyName>().is_err(), "{name}");
        }
    }
}
