//! The checks before a replay replaces a message's payload.

use serde::de::IgnoredAny;

use crate::operations::{Error, FunctionMessages, Listed, ScanContext, Selector, View};

impl FunctionMessages {
    /// Returns the one message that an edit is for, or `None` if no parked message is selected.
    pub(crate) async fn find_edited(
        &self,
        selector: &Selector,
        context: &ScanContext,
    ) -> Result<Option<Listed>, Error> {
        let invalid = |text: String| Err(Error::Invalid(text));
        let has_one_ref = selector.refs.as_ref().is_some_and(|refs| refs.len() == 1);
        if !has_one_ref && selector.only_id().is_none() {
            let fix = "an edited payload applies to one message; pass exactly one id or one ref";
            return invalid(fix.to_owned());
        }
        // Neither a limit nor a cursor may hide a second message with the same id.
        let first_two = Selector {
            limit: Some(2),
            cursor: None,
            ..selector.clone()
        };
        let mut found = Vec::new();
        let collect = |message| {
            found.push(message);
            Ok(true)
        };
        let context = context.with_half_the_time();
        let coverage = (self.inspect(View::Parked, &first_two, true, &context, collect)).await?;
        match &found[..] {
            [first, second, ..] => invalid(format!(
                "several parked messages have the id {:?}, and an edit applies to one; select it by \
                 its ref, such as {} or {}",
                first.entry.id(),
                first.entry.reference,
                second.entry.reference
            )),
            [only] if !has_one_ref && !coverage.complete => invalid(format!(
                "some parked messages could not be read, and one of them may have the id {:?} too; \
                 select this one by its ref, {}",
                only.entry.id(),
                only.entry.reference
            )),
            _ => Ok(found.pop()),
        }
    }
}

/// Returns why an edit is probably a mistake, if it is.
pub(crate) fn warning(original: &Listed, edited: &[u8]) -> Option<String> {
    if edited.trim_ascii().is_empty() {
        return Some("the edited payload is empty".to_owned());
    }
    parse_json(original.body.bytes()?).ok()?;
    let error = parse_json(edited).err()?;
    Some(format!(
        "the payload was valid JSON, and the edited one is not: {error}"
    ))
}

fn parse_json(bytes: &[u8]) -> serde_json::Result<IgnoredAny> {
    serde_json::from_slice(bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes))
}
