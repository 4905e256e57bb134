//! The keys of host.json that requeue does not use itself, and that decide whether the host can run it.

use crate::config::source::document::Node;

/// Keys that people put in the wrong place or misspell, each with the place where it is read.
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

pub(crate) struct HostFile {
    pub(crate) version: Option<String>,
    /// The extension bundle's range of versions, if it has that and an id.
    pub(crate) bundle: Option<String>,
    /// Whether the app brings its binding extensions itself, and so needs no bundle.
    pub(crate) has_own_extensions: bool,
    /// The handler's path in the app.
    pub(crate) executable: Option<String>,
    /// All that the host puts on the handler's command line.
    pub(crate) arguments: Vec<String>,
    pub(crate) misplaced: Vec<Misplaced>,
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
        let arguments = ["arguments", "defaultWorkerPath", "workerArguments"]
            .into_iter()
            .filter_map(|key| root.at("customHandler.description")?.get(key))
            .flat_map(|node| node.entries().iter().map(|(_, item)| item).chain([node]))
            .filter_map(Node::text);
        let misplaced = MISPLACED.iter().filter_map(|&(path, belongs_at)| {
            Some(Misplaced {
                location: root.at(path)?.location.clone(),
                belongs_at,
            })
        });
        let sampling = |key| {
            text(&format!(
                "logging.applicationInsights.samplingSettings.{key}"
            ))
            .map(|text| text.to_lowercase())
        };
        let lists_traces = |types: String| types.split(';').any(|name| name.trim() == "trace");
        Self {
            version: text("version"),
            bundle: text("extensionBundle.id").and(text("extensionBundle.version")),
            has_own_extensions,
            executable: text("customHandler.description.defaultExecutablePath"),
            arguments: arguments.map(str::to_owned).collect(),
            misplaced: misplaced.collect(),
            samples_traces: sampling("isEnabled").is_none_or(|flag| flag != "false")
                && !sampling("excludedTypes").is_some_and(lists_traces)
                && sampling("includedTypes").is_none_or(lists_traces),
        }
    }
}
