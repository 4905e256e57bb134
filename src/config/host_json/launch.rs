//! The host.json keys that requeue does not use itself, but that determine whether the host can run
//! it.

use crate::config::source::document::Node;

/// Commonly misplaced or misspelled keys, each with its correct path.
const MISPLACED: &[(&str, &str)] = &[
    ("queues", "extensions.queues"),
    ("queue", "extensions.queues"),
    ("extensions.queue", "extensions.queues"),
    ("extension.queues", "extensions.queues"),
    ("http", "extensions.http"),
    ("httpWorker", "customHandler"),
    ("extensions.requeue", "requeue"),
    ("customHandler.requeue", "requeue"),
    ("extensions.functionTimeout", "functionTimeout"),
    (
        "customHandler.defaultExecutablePath",
        "customHandler.description.defaultExecutablePath",
    ),
    (
        "customHandler.description.enableForwardingHttpRequest",
        "customHandler.enableForwardingHttpRequest",
    ),
];

/// The key that names the handler's executable.
pub(super) const EXECUTABLE: &str = "customHandler.description.defaultExecutablePath";

/// The setting with which local.settings.json names another executable than the deployed one.
pub(crate) const EXECUTABLE_OVERRIDE: &str =
    "AzureFunctionsJobHost__customHandler__description__defaultExecutablePath";

pub(crate) struct HostFile {
    pub(crate) version: Option<String>,
    /// The extension bundle's version range, if the bundle has both a version and an id.
    pub(crate) bundle: Option<String>,
    /// Whether the app provides its own binding extensions, and so needs no bundle.
    pub(crate) has_own_extensions: bool,
    /// The path of the handler's executable within the app.
    pub(crate) executable: Option<String>,
    /// Every argument that the host passes on the handler's command line.
    pub(crate) arguments: Vec<String>,
    pub(crate) misplaced: Vec<Misplaced>,
    /// The first key on the way to the executable that is in another letter case.
    pub(crate) miscased: Option<Misplaced>,
    /// Whether Application Insights may drop log lines.
    pub(crate) samples_traces: bool,
}

pub(crate) struct Misplaced {
    pub(crate) location: String,
    pub(crate) belongs_at: &'static str,
}

impl HostFile {
    pub(crate) fn read(root: &Node, has_own_extensions: bool) -> Self {
        let text = |path: &str| {
            root.at(path)
                .and_then(Node::text)
                .map(|text| text.trim().to_owned())
        };
        let mut arguments = Vec::new();
        for key in ["arguments", "defaultWorkerPath", "workerArguments"] {
            if let Some(node) = root.at(&format!("customHandler.description.{key}")) {
                // The value is either a list or a single string.
                let items = node.entries().iter().map(|(_, item)| item).chain([node]);
                arguments.extend(items.filter_map(Node::text).map(str::to_owned));
            }
        }
        let misplaced = MISPLACED.iter().filter_map(|&(path, belongs_at)| {
            Some(Misplaced {
                location: root.at(path)?.location.clone(),
                belongs_at,
            })
        });
        Self {
            version: text("version"),
            bundle: text("extensionBundle.id").and(text("extensionBundle.version")),
            has_own_extensions,
            executable: text(EXECUTABLE),
            arguments,
            misplaced: misplaced.collect(),
            miscased: miscased(root),
            samples_traces: samples_traces(root),
        }
    }
}

fn miscased(mut node: &Node) -> Option<Misplaced> {
    for key in EXECUTABLE.split('.') {
        let is_exact = node.entries().iter().any(|(name, _)| name == key);
        node = node.get(key)?;
        if !is_exact {
            return Some(Misplaced {
                location: node.location.clone(),
                belongs_at: key,
            });
        }
    }
    None
}

/// Returns whether Application Insights sampling applies to traces.
fn samples_traces(root: &Node) -> bool {
    let setting = |key: &str| {
        let sampling = root.at("logging.applicationInsights.samplingSettings")?;
        Some(sampling.get(key)?.text()?.trim().to_lowercase())
    };
    let lists_traces = |types: String| types.split(';').any(|name| name.trim() == "trace");
    let is_enabled = setting("isEnabled").is_none_or(|flag| flag != "false");
    let is_excluded = setting("excludedTypes").is_some_and(lists_traces);
    let is_included = setting("includedTypes").is_none_or(lists_traces);
    is_enabled && is_included && !is_excluded
}
