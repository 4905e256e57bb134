//! Resolves a function's `http` or `process` key with this machine's app settings and files.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::host_json::http_step::{self, Machine};
use super::host_json::process_step;
use super::reader::Reader;
use super::{Config, ConfigErrors, Node, QueueFunction, is_deployed};
use crate::step::http::HttpTarget;
use crate::step::process::Program;

/// A `process.command` as host.json has it, without the value of any app setting.
pub(crate) struct WrittenCommand<'a> {
    pub(crate) function: &'a str,
    pub(crate) executable: &'a str,
    pub(crate) arguments: Vec<&'a str>,
    pub(crate) node: &'a Node,
}

impl<'a> WrittenCommand<'a> {
    pub(crate) fn words(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        [self.executable].into_iter().chain(self.arguments.clone())
    }
}

impl Config {
    /// Returns the command of each function that has one, even if this machine disables it.
    pub(crate) fn commands(&self) -> impl Iterator<Item = WrittenCommand<'_>> {
        self.queue_functions.iter().filter_map(|function| {
            let node = function.process()?.get("command")?;
            let items = Reader::new(&self.settings, ConfigErrors::default()).list(Some(node))?;
            let mut words = items.into_iter().filter_map(|it| Some(it.text()?.trim()));
            Some(WrittenCommand {
                function: &function.name,
                executable: words.next()?,
                arguments: words.collect(),
                node,
            })
        })
    }

    /// Returns the settings in local.settings.json that only a step's own code can be reading.
    pub(crate) fn settings_for_code(&self) -> impl Iterator<Item = &str> {
        let has_code = self.queue_functions.iter().any(|it| it.http().is_none());
        let referenced = self.named_settings.iter().map(String::as_str);
        let known: Vec<&str> = self.connections().chain(referenced).collect();
        let is_known = move |name: &str| {
            let group = name.split("__").next().unwrap_or(name);
            (known.iter()).any(|it| it.eq_ignore_ascii_case(name) || it.eq_ignore_ascii_case(group))
        };
        let names = self.settings.local_names.iter().map(String::as_str);
        names.filter(move |it| has_code && is_deployed(it) && !is_known(it))
    }

    /// Returns `None` if the function has no `http` key.
    pub(crate) fn http_target(
        &self,
        function: &QueueFunction,
    ) -> Result<Option<HttpTarget>, ConfigErrors> {
        let Some(http) = function.http() else {
            return Ok(None);
        };
        let machine = Machine {
            root: &self.root,
            network: &self.network,
        };
        let mut reader = Reader::new(&self.settings, ConfigErrors::default());
        let target = http_step::resolve(&mut reader, http, machine);
        let (errors, _) = reader.finish();
        errors.into_result(target)
    }

    /// Returns `None` if the function has no `process` key.
    pub(crate) fn program(
        &self,
        function: &QueueFunction,
    ) -> Result<Option<Program>, ConfigErrors> {
        let mut reader = Reader::new(&self.settings, ConfigErrors::default());
        let process = function.process();
        let program = process.and_then(|it| process_step::resolve(&mut reader, it, &self.root));
        let (errors, _) = reader.finish();
        errors.into_result(program)
    }

    /// Returns each `tls.caFile`, except one whose app setting this machine does not have.
    pub(crate) fn ca_files(&self) -> BTreeSet<PathBuf> {
        let mut reader = Reader::new(&self.settings, ConfigErrors::default());
        let functions = self.queue_functions.iter();
        functions
            .filter_map(|it| http_step::tls::ca_file(&mut reader, it.http()?.get("tls")?))
            .collect()
    }
}
