//! Where configuration comes from: the app's files, parsed as the host parses them, and the app
//! settings.

pub(super) mod document;
pub(super) mod files;
pub(super) mod settings;
