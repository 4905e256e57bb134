//! The files of a function app, as they were saved.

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

/// [`Files`], parsed.
pub(crate) struct Documents {
    pub(crate) host: Node,
    pub(crate) local_settings: Option<Node>,
    pub(crate) functions: BTreeMap<String, Node>,
}

struct File {
    /// Its path from the app's root.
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

impl Files {
    pub(crate) fn open(root: &Path) -> Result<Self, ConfigError> {
        let read = |name: String| {
            let path = root.join(&name);
            path.is_file().then(|| File {
                bytes: fs::read(path),
                name,
            })
        };
        let no_app = |problem: String| {
            let fix = "run this in a function app's folder, name one with --app DIR, or make one with `requeue init DIR`";
            ConfigError::new(
                std::path::absolute(root)
                    .as_deref()
                    .unwrap_or(root)
                    .display()
                    .to_string(),
                problem,
                fix,
            )
        };
        let host = read("host.json".to_owned())
            .ok_or_else(|| no_app("there is no host.json here".to_owned()))?;
        let entries = fs::read_dir(root).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let functions = entries
            .map_err(|error| no_app(format!("the folder cannot be read: {error}")))?
            .into_iter()
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter_map(|folder| read(format!("{folder}/function.json")).map(|file| (folder, file)))
            .collect();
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

    /// Whether the app builds or holds its own binding extensions.
    pub(crate) fn has_own_extensions(&self) -> bool {
        let signs = ["extensions.csproj", "bin/extensions.json"];
        self.root
            .as_ref()
            .is_some_and(|root| signs.iter().any(|sign| root.join(sign).is_file()))
    }

    /// An app that exists only in memory: its host.json, and each function's name and function.json.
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

    /// An app in memory with one queue function, whose keys under `requeue` are `options`.
    pub(crate) fn single(function: &str, queue: &str, host_keys: &str, options: &str) -> Self {
        let host = format!("{{{host_keys} requeue: {{functions: {{{function}: {options}\n}}}}}}");
        let trigger = format!(
            "{{bindings: [{{name: 'message', type: 'queueTrigger', queueName: '{queue}', dataType: 'binary'}}]}}"
        );
        Self::from_text(&host, &[(function, &trigger)])
    }
}
