//! The sources of configuration: the app's files, parsed in the same way as by the host, and the
//! app settings.

pub(super) mod document;
pub(super) mod files;
pub(super) mod settings;
