//! Reads a function app's configuration files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::config::source::document::{self, Node};
use crate::config::{ConfigError, ConfigErrors};

pub(crate) const LOCAL_SETTINGS: &str = "local.settings.json";

pub(crate) struct Files {
    /// The app's folder. `None` for an app in memory.
    pub(crate) root: Option<PathBuf>,
    host: File,
    local_settings: Option<File>,
    /// Each function.json, by the name of its folder.
    functions: BTreeMap<String, File>,
}

/// The parsed contents of [`Files`].
pub(crate) struct Documents {
    pub(crate) host: Node,
    pub(crate) local_settings: Option<Node>,
    pub(crate) functions: BTreeMap<String, Node>,
}

struct File {
    /// The path relative to the app's folder.
    name: String,
    bytes: io::Result<Vec<u8>>,
}

impl File {
    fn parse(&self) -> Result<Node, ConfigError> {
        match &self.bytes {
            Ok(bytes) => document::parse(&self.name, bytes),
            Err(error) => Err(ConfigError::new(
                &self.name,
                format!("cannot be read: {error}"),
                "check its permissions",
            )),
        }
    }
}

/// Returns whether the folder has a crate. An app's serves it in place of requeue's own binary.
pub(crate) fn has_crate(folder: &Path) -> bool {
    folder.join("Cargo.toml").is_file()
}

fn not_an_app(root: &Path, problem: &str) -> ConfigError {
    let path = std::path::absolute(root).unwrap_or_else(|_| root.to_owned());
    ConfigError::new(
        path.display().to_string(),
        problem,
        "run this in a function app's folder, specify one with --app DIR, or create one with \
         `requeue init DIR`",
    )
}

impl Files {
    pub(crate) fn open(root: &Path) -> Result<Self, ConfigError> {
        let read = |name: String| {
            let path = root.join(&name);
            path.is_file().then(|| File {
                bytes: fs::read(path),
                name,
            })
        };
        let Some(host) = read("host.json".to_owned()) else {
            return Err(not_an_app(root, "there is no host.json here"));
        };
        let unreadable =
            |error: io::Error| not_an_app(root, &format!("the folder cannot be read: {error}"));
        let mut functions = BTreeMap::new();
        for entry in fs::read_dir(root).map_err(unreadable)? {
            if let Ok(folder) = entry.map_err(unreadable)?.file_name().into_string()
                && let Some(file) = read(format!("{folder}/function.json"))
            {
                functions.insert(folder, file);
            }
        }
        Ok(Self {
            root: Some(root.to_owned()),
            host,
            local_settings: read(LOCAL_SETTINGS.to_owned()),
            functions,
        })
    }

    pub(crate) fn parse(&self) -> Result<Documents, ConfigErrors> {
        let mut errors = ConfigErrors::default();
        let mut parse = |file: &File| errors.collect(file.parse()).unwrap_or_default();
        let documents = Documents {
            host: parse(&self.host),
            local_settings: self.local_settings.as_ref().map(&mut parse),
            functions: self
                .functions
                .iter()
                .map(|(name, file)| (name.clone(), parse(file)))
                .collect(),
        };
        errors.into_result(documents)
    }

    /// Returns whether the app builds or contains its own binding extensions.
    pub(crate) fn has_own_extensions(&self) -> bool {
        let markers = ["extensions.csproj", "bin/extensions.json"];
        self.root
            .as_ref()
            .is_some_and(|root| markers.iter().any(|marker| root.join(marker).is_file()))
    }

    /// Creates an in-memory app from its host.json, and each function's name and function.json.
    pub(crate) fn from_text(host: &str, functions: &[(&str, &str)]) -> Self {
        let file = |name: String, text: &str| File {
            name,
            bytes: Ok(text.into()),
        };
        let function = |&(name, text): &(&str, &str)| {
            (name.to_owned(), file(format!("{name}/function.json"), text))
        };
        Self {
            root: None,
            host: file("host.json".to_owned(), host),
            local_settings: None,
            functions: functions.iter().map(function).collect(),
        }
    }

    /// Creates an in-memory app with one queue function. `options` is the JSON for that function in
    /// the `requeue` section.
    pub(crate) fn single(function: &str, queue: &str, host_keys: &str, options: &str) -> Self {
        let host = format!("{{{host_keys} requeue: {{functions: {{{function}: {options}\n}}}}}}");
        let trigger = format!(
            "{{bindings: [{{name: 'message', type: 'queueTrigger', queueName: \
             '{queue}', dataType: 'binary'}}]}}"
        );
        Self::from_text(&host, &[(function, &trigger)])
    }
}
