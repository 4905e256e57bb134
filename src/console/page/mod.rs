//! The web console, as one self-contained page.

use std::sync::LazyLock;

use axum::http::header::CONTENT_SECURITY_POLICY;
use axum::response::{Html, IntoResponse, Response};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};

const STYLE: &str = include_str!("console.css");

/// The scripts share one scope, in this order.
const SCRIPT: &str = concat!(
    include_str!("api.js"),
    include_str!("dom.js"),
    include_str!("clock.js"),
    include_str!("payload.js"),
    include_str!("chart.js"),
    include_str!("changes.js"),
    include_str!("confirm.js"),
    include_str!("editor.js"),
    include_str!("detail.js"),
    include_str!("list.js"),
    include_str!("status.js"),
    include_str!("keys.js"),
    include_str!("find.js"),
    include_str!("address.js"),
    include_str!("load.js"),
    include_str!("main.js"),
);

struct ConsolePage {
    html: String,
    content_security_policy: String,
}

static PAGE: LazyLock<ConsolePage> = LazyLock::new(|| {
    // A browser normalizes line endings to LF before it hashes the text.
    let [style, script] = [STYLE, SCRIPT].map(|text| text.replace("\r\n", "\n"));
    let [style_hash, script_hash] =
        [&style, &script].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    ConsolePage {
        html: include_str!("index.html")
            .replace("<style></style>", &format!("<style>{style}</style>"))
            .replace("<script></script>", &format!("<script>{script}</script>")),
        content_security_policy: format!(
            "default-src 'none'; script-src 'sha256-{script_hash}'; \
             style-src 'sha256-{style_hash}'; connect-src 'self'; img-src data:; base-uri 'none'; \
             form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
        ),
    }
});

pub(super) fn response() -> Response {
    (
        [(
            CONTENT_SECURITY_POLICY,
            PAGE.content_security_policy.as_str(),
        )],
        Html(PAGE.html.as_str()),
    )
        .into_response()
}
