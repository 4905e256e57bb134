//! Recognizes the ways in which other tools write a variable. To requeue, they are only text.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ForeignSyntax {
    /// `${NAME}`, `$(NAME)` or `$NAME`, as in a shell or a pipeline.
    Variable,
    /// `{{/id}}` or `{{ name }}`, as in a template.
    DoubleBraces,
}

impl ForeignSyntax {
    pub(crate) fn problem(self) -> &'static str {
        match self {
            Self::Variable => "a variable such as ${NAME} is not replaced, and is used as text",
            Self::DoubleBraces => "double braces are not a placeholder, and are sent as text",
        }
    }

    pub(crate) fn fix(self) -> &'static str {
        match self {
            Self::Variable => {
                "write %NAME% for an app setting, or {/order/id} for a value from the message"
            }
            Self::DoubleBraces => {
                "write {/order/id} for a value from the message, or %NAME% for an app setting"
            }
        }
    }
}

pub(crate) fn find(text: &str) -> Option<ForeignSyntax> {
    let encloses_name = |open, close| {
        let mut insides = text
            .split(open)
            .skip(1)
            .filter_map(|it| it.split_once(close));
        insides.any(|(inside, _)| is_name(inside.trim()))
    };
    // A password can have a dollar sign too, so only a whole word in capitals counts, and not a
    // random mix of capitals and digits.
    let is_bare_variable = |word: &str| {
        let name = word.strip_prefix("$env:").or(word.strip_prefix('$'));
        name.is_some_and(|name| {
            name.starts_with(|c: char| c.is_ascii_uppercase())
                && (name.contains('_') || !name.contains(|c: char| c.is_ascii_digit()))
                && name
                    .chars()
                    .all(|c| matches!(c, 'A'..='Z' | '0'..='9' | '_'))
        })
    };
    let parameters = text.split('&').filter_map(|pair| pair.split_once('='));
    let mut words = (text.split_whitespace()).chain(parameters.map(|(_, value)| value));
    if text.contains("{{/") || encloses_name("{{", "}}") {
        Some(ForeignSyntax::DoubleBraces)
    } else if (encloses_name("${", "}") && !text.contains("${/"))
        || encloses_name("$(", ")")
        || words.any(is_bare_variable)
    {
        Some(ForeignSyntax::Variable)
    } else {
        None
    }
}

fn is_name(text: &str) -> bool {
    text.contains(char::is_alphabetic)
        && text
            .chars()
            .all(|c| c.is_alphanumeric() || "$_./:-".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_other_tools_variables_but_not_json_or_odata() {
        for text in [
            "${SECRET}",
            "Bearer $(token)",
            "Bearer $API_TOKEN",
            "$env:KEY",
            "/a?key=$API_KEY&b=1",
            "/a/${order.id}",
        ] {
            assert_eq!(find(text), Some(ForeignSyntax::Variable), "{text}");
        }
        for text in [
            "/a/{{/id}}",
            "{{/first name}}",
            "{{ .Values.key }}",
            "${{ secrets.KEY }}",
        ] {
            assert_eq!(find(text), Some(ForeignSyntax::DoubleBraces), "{text}");
        }
        for text in [
            r#"?where={"a":{"b":{/id}}}"#,
            "/a/$batch?$filter=x&$top=1",
            "${/amount}",
            "pa$$WORD",
            "{/$properties/tenant}",
            "$Default",
            "$A1B2C3D4",
        ] {
            assert_eq!(find(text), None, "{text}");
        }
    }
}
