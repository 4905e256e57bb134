//! The files of a new app. Those of this repository's own app and examples serve as templates.

use anyhow::Result;

use super::kind::Kind;
use super::source::CrateSource;
use crate::cli::language::{Library, node, python};

const IGNORED_BY_GIT: &str =
    "/.azure\n/dist\n/dist.zip\n.env\nlocal.settings.json\n__azurite_*\n__*storage__\n";
const IGNORED_BY_FUNC: &str =
    ".git*\n.vscode\n/dist\n/dist.zip\nlocal.settings.json\n__azurite_*\n__*storage__\n";

/// The parts that `--service-bus` adds. The connection string is that of Microsoft's emulator.
const SERVICE_BUS_FUNCTION: &str = ",\n      \"Orders\": { \"retryVia\": \"ProcessQueue\" }";
const SERVICE_BUS_SETTING: &str = ",\n    \"ServiceBus\": \"Endpoint=sb://localhost;\
    SharedAccessKeyName=RootManageSharedAccessKey;SharedAccessKey=SAS_KEY_VALUE;\
    UseDevelopmentEmulator=true;\"";

const TARGET_URL_SETTING: &str = ",\n    \"TARGET_URL\": \"http://127.0.0.1:8080/orders\"";

/// A path within the app, and its contents.
type File = (String, Vec<u8>);

fn file(name: &str, contents: impl Into<Vec<u8>>) -> File {
    (name.to_owned(), contents.into())
}

/// Returns the file `$name` in a folder of this repository.
macro_rules! copy {
    ($folder:literal, $name:literal) => {
        file($name, include_str!(concat!("../../../", $folder, $name)))
    };
}

pub(super) struct NewApp<'a> {
    pub(super) name: String,
    pub(super) kind: Kind,
    /// The value of `--source`.
    pub(super) source: Option<&'a str>,
    pub(super) has_service_bus: bool,
}

impl NewApp<'_> {
    /// Returns the files with which the app runs. `exe_suffix` is that of this platform.
    pub(super) fn files(&self, exe_suffix: &str) -> Result<Vec<File>> {
        let mut files = vec![
            file("host.json", self.host_json()),
            file("local.settings.json", self.local_settings(exe_suffix)),
            copy!("", "ProcessQueue/function.json"),
            copy!("", "PoisonReplay/function.json"),
            copy!("", "PoisonSweep/function.json"),
            file(
                ".funcignore",
                [IGNORED_BY_FUNC, self.kind.ignored_by_func()].concat(),
            ),
            file(
                ".gitignore",
                [IGNORED_BY_GIT, self.kind.ignored_by_git()].concat(),
            ),
        ];
        files.extend(self.step()?);
        if self.has_service_bus {
            let trigger = include_str!("templates/service-bus-function.json.template");
            files.push(file("Orders/function.json", trigger));
        }
        Ok(files)
    }

    fn host_json(&self) -> String {
        let step = self.kind.step_key().map(|it| format!("\n        {it},"));
        include_str!("templates/host.json.template")
            .replace("{step}", &step.unwrap_or_default())
            .replace(
                "{more}",
                only_if(self.has_service_bus, SERVICE_BUS_FUNCTION),
            )
    }

    fn local_settings(&self, exe_suffix: &str) -> String {
        let more = [
            only_if(self.kind == Kind::Http, TARGET_URL_SETTING),
            only_if(self.has_service_bus, SERVICE_BUS_SETTING),
        ];
        local_settings(self.kind == Kind::Rust, exe_suffix, &more.concat())
    }

    fn step(&self) -> Result<Vec<File>> {
        Ok(match self.kind {
            Kind::Python => {
                let Library { path, bytes } = python::library()?;
                vec![
                    copy!("examples/python/", "steps.py"),
                    copy!("examples/python/", "test_steps.py"),
                    file(python::REQUIREMENTS, format!("./{path}\n")),
                    (path, bytes),
                ]
            }
            Kind::Node => {
                let Library { path, bytes } = node::library()?;
                let manifest = include_str!("templates/package.json.template")
                    .replace("{name}", &self.name)
                    .replace("{library}", &path);
                vec![
                    copy!("examples/node/", "main.mjs"),
                    copy!("examples/node/", "steps.mjs"),
                    copy!("examples/node/", "steps.test.mjs"),
                    file(node::MANIFEST, manifest),
                    (path, bytes),
                ]
            }
            Kind::Http => Vec::new(),
            Kind::Rust => {
                let source = match self.source {
                    Some(source) => CrateSource::parse(source)?,
                    None => CrateSource::of_this_binary()?,
                };
                let manifest = include_str!("templates/Cargo.toml.template")
                    .replace("{name}", &self.name)
                    .replace("{source}", &source.to_string());
                vec![
                    file("Cargo.toml", manifest),
                    file("src/main.rs", include_str!("templates/main.rs.template")),
                ]
            }
        })
    }

    pub(super) fn readme_and_infrastructure(&self) -> [File; 4] {
        let readme = include_str!("templates/README.md.template")
            .replace("{name}", &self.name)
            .replace("{about}", self.kind.about())
            .replace("{test}", self.kind.test());
        let mut project = include_str!("../../../azure.yaml")
            .replace("name: requeue\n", &format!("name: \"{}\"\n", self.name));
        if self.kind != Kind::Rust {
            project = project.replace("cargo run --", "requeue");
        }
        [
            file("README.md", readme),
            file("azure.yaml", project),
            file("infra/main.bicep", self.bicep()),
            copy!("", "infra/main.parameters.json"),
        ]
    }

    /// Puts the app's settings in the place of this repository's one.
    fn bicep(&self) -> String {
        let service_bus = self.has_service_bus.then_some("ServiceBus");
        let settings = self.kind.setting().into_iter().chain(service_bus);
        let parameter = |name: &str| format!("@secure()\nparam {name} string\n\n");
        let entry = |name: &str| format!("  {name}: {name}\n");
        let parameters: String = settings.clone().map(parameter).collect();
        let entries: String = settings.map(entry).collect();
        include_str!("../../../infra/main.bicep")
            .replace(&parameter("TARGET_URL"), &parameters)
            .replace(&entry("TARGET_URL"), &entries)
    }
}

/// host.json names the Linux binary that is deployed, and a local setting names the one that runs
/// here. The host does not append `exe_suffix` itself.
pub(super) fn local_settings(has_crate: bool, exe_suffix: &str, more: &str) -> String {
    let executable = if has_crate {
        "target/debug/handler"
    } else {
        "requeue"
    };
    include_str!("templates/local.settings.json.template")
        .replace("{executable}", &[executable, exe_suffix].concat())
        .replace("{more}", more)
}

fn only_if(condition: bool, text: &str) -> &str {
    if condition { text } else { "" }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::config::EXECUTABLE_OVERRIDE;

    #[test]
    fn the_local_host_runs_this_platforms_binary_and_azure_does_not() {
        for (kind, suffix, local) in [
            (Kind::Rust, ".exe", "target/debug/handler.exe"),
            (Kind::Rust, "", "target/debug/handler"),
            (Kind::Python, ".exe", "requeue.exe"),
        ] {
            let app = NewApp {
                name: "app".into(),
                kind,
                source: None,
                has_service_bus: true,
            };
            let files = app.files(suffix).unwrap();
            let [host, settings] =
                [0, 1].map(|index| serde_json::from_slice::<Value>(&files[index].1).unwrap());
            assert_eq!(
                host["customHandler"]["description"]["defaultExecutablePath"],
                "handler"
            );
            assert_eq!(settings["Values"][EXECUTABLE_OVERRIDE], local);
        }
    }
}
