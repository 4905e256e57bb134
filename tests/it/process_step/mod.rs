//! Tests the step that is a program in any language.

mod commands;
mod conformance;
mod crashes;
mod examples;
#[cfg(target_os = "linux")]
mod kills;
mod libraries;
mod mistakes;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod packages;

use serde_json::Value;

use crate::common::languages::{in_repository, python};
use crate::common::{App, Handler, example};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Language {
    Rust,
    Python,
    AsyncPython,
    TypeScript,
}

impl Language {
    const LIBRARIES: [Self; 3] = [Self::Python, Self::AsyncPython, Self::TypeScript];

    /// Returns an app whose step is `tests/programs/conformance.*`.
    fn app(self, options: Value) -> App {
        let app = App::new(options);
        let program = |extension| in_repository(&format!("tests/programs/conformance.{extension}"));
        match self {
            Self::Rust => app.running(example("test-steps")).with("CONFORMANCE", "1"),
            Self::Python => app.starting(&[python(), &program("py")]),
            Self::AsyncPython => app.starting(&[python(), &program("py"), "async"]),
            Self::TypeScript => app.starting(&["node", &program("mjs")]),
        }
    }
}

/// Returns an app whose program is this Python, after which `app.run()` is called.
fn python_app(options: Value, source: &str) -> App {
    let app = App::new(options).starting(&[python(), "steps.py"]);
    let imports = "import os, sys, time\nfrom requeue import *\napp = App()";
    app.write("steps.py", format!("{imports}\n{source}\napp.run()\n"));
    app
}

/// Starts a handler, and waits for its program, which a busy machine can take long to start.
async fn ready(app: &App) -> Handler {
    let mut handler = Handler::start(app).await;
    if !app.settings.contains_key("CONFORMANCE") {
        handler.process.wait_for("step ready").await;
    }
    handler
}

/// Delivers a new message, and returns the log line of its outcome.
async fn outcome(handler: &Handler, payload: &(impl ToString + ?Sized)) -> String {
    let (status, line) = handler.deliver("m", 1, payload.to_string()).await;
    assert_eq!(status, 200, "{line}");
    line
}
