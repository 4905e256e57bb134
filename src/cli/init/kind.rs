//! The kinds of app that `init` creates, and how they differ.

use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Kind {
    /// A Python function
    Python,
    /// A JavaScript function, which you can turn into TypeScript
    #[value(aliases = ["javascript", "typescript"])]
    Node,
    /// A call to an API, without code
    Http,
    /// A Rust function
    Rust,
}

impl Kind {
    /// Asks at the terminal, until it gets an answer.
    pub(super) fn ask() -> Result<Self> {
        let mut terminal = io::stderr();
        writeln!(terminal, "What does the work for a message?\n")?;
        for value in Self::value_variants()
            .iter()
            .filter_map(Self::to_possible_value)
        {
            let help = value.get_help().cloned().unwrap_or_default();
            writeln!(terminal, "  {:8}{help}", value.get_name())?;
        }
        loop {
            write!(terminal, "\nType python, node, http or rust: ")?;
            let answer = (io::stdin().lines().next())
                .context("there was no answer, so nothing was written; pass --step")??;
            if let Ok(kind) = Self::from_str(answer.trim(), true) {
                return Ok(kind);
            }
        }
    }

    pub(super) fn about(self) -> &'static str {
        match self {
            Self::Python => {
                "The step is in `steps.py`, and its dependencies are in `requirements.txt`."
            }
            Self::Node => "The step is in `steps.mjs`, and its dependencies are in `package.json`.",
            Self::Http => {
                "The step posts each message to `TARGET_URL`, which is in `local.settings.json`."
            }
            Self::Rust => {
                "The step is in `src/main.rs`. It posts each message to the setting `API_URL`, or \
                 else to\nhttp://127.0.0.1:8080/."
            }
        }
    }

    /// Returns the README's lines that test the step.
    pub(super) fn test(self) -> &'static str {
        match self {
            Self::Python if cfg!(windows) => {
                r".venv\Scripts\python -m unittest   # `dev` has created .venv"
            }
            Self::Python => ".venv/bin/python -m unittest    # `dev` has created .venv",
            Self::Node => "npm install && npm test",
            Self::Http => {
                r#"requeue try '{"cents": 100}'    # shows the request, without sending it"#
            }
            Self::Rust => "cargo test",
        }
    }

    /// Returns the function's key in host.json.
    pub(super) fn step_key(self) -> Option<&'static str> {
        match self {
            // A virtual environment has `python` on every platform, but not `python3`.
            Self::Python => Some(r#""process": { "command": ["python", "steps.py"] }"#),
            Self::Node => Some(r#""process": { "command": ["node", "main.mjs"] }"#),
            Self::Http => Some(r#""http": { "url": "%TARGET_URL%" }"#),
            Self::Rust => None,
        }
    }

    /// Returns the app setting that the step reads.
    pub(super) fn setting(self) -> Option<&'static str> {
        match self {
            Self::Python | Self::Node => None,
            Self::Http => Some("TARGET_URL"),
            Self::Rust => Some("API_URL"),
        }
    }

    /// Returns the lines that it adds to `.gitignore`.
    pub(super) fn ignored_by_git(self) -> &'static str {
        match self {
            Self::Python => "/.venv\n__pycache__\n",
            Self::Node => "node_modules\n",
            Self::Http => "",
            Self::Rust => "/target\n",
        }
    }

    /// Returns the lines that it adds to `.funcignore`.
    pub(super) fn ignored_by_func(self) -> &'static str {
        match self {
            Self::Python => "/README.md\ntest_*.py\n/vendor/*.whl\n",
            Self::Node => "/README.md\n*.test.mjs\n",
            Self::Http => "",
            Self::Rust => "Cargo.*\nsrc\ntarget\n",
        }
    }
}
