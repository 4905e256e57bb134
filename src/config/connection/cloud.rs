//! The Azure clouds other than the public one.

pub(crate) struct Cloud {
    /// How the names of all of its services end.
    top_level_domain: &'static str,
    pub(crate) storage_suffix: &'static str,
    pub(crate) monitor: &'static str,
}

const CLOUDS: [Cloud; 2] = [
    Cloud {
        top_level_domain: ".us",
        storage_suffix: "core.usgovcloudapi.net",
        monitor: "https://monitor.azure.us",
    },
    Cloud {
        top_level_domain: ".cn",
        storage_suffix: "core.chinacloudapi.cn",
        monitor: "https://monitor.azure.cn",
    },
];

impl Cloud {
    /// Returns the cloud of one of Azure's own host names, or of a URL that has no path.
    pub(crate) fn other_than_public(host: &str) -> Option<Self> {
        let host = host.trim().trim_end_matches('/').to_ascii_lowercase();
        CLOUDS
            .into_iter()
            .find(|it| host.ends_with(it.top_level_domain))
    }
}
