//! Checks each function's output bindings.

use super::functions::file;
use super::{Findings, Program};
use crate::config::{Config, OtherBinding, QueueFunction};
use crate::engine::OutputKind;
use crate::step::RETURN;

/// Reports each binding that nothing writes, or whose bytes may not arrive unchanged.
pub(super) fn check(config: &Config, program: Program<'_>, findings: &mut Findings) {
    for function in config.enabled() {
        for binding in outputs(&function.other_bindings) {
            check_step_output(function, binding, program, findings);
        }
    }
    for function in config
        .enabled_others()
        .filter(|it| it.is_ours() && !it.runs_step())
    {
        for OtherBinding { name, .. } in outputs(&function.other_bindings) {
            findings.error(
                file(&function.name),
                format!("nothing writes the output binding `{name}`, because no step runs here"),
                "remove it, or move it to a queue function",
            );
        }
    }
}

/// Reports every output binding of a queue function, because only the host can write one.
pub(super) fn check_without_host(config: &Config, findings: &mut Findings) {
    for function in config.enabled() {
        for OtherBinding { name, .. } in outputs(&function.other_bindings) {
            findings.note(
                file(&function.name),
                format!("`work` cannot write the output binding `{name}`, and discards its values"),
                "run the app under the Functions host, or write the data in the step",
            );
        }
    }
}

fn check_step_output(
    function: &QueueFunction,
    binding: &OtherBinding,
    program: Program<'_>,
    findings: &mut Findings,
) {
    let location = file(&function.name);
    let name = &binding.name;
    let sets_only_return = function.has_configured_step()
        && program.steps.get(&function.name).is_none()
        && !program.may_be_other_binary;
    match binding.output_kind() {
        None => findings.error(
            location,
            format!(
                "nothing writes the output binding `{name}`, because a queue function has no HTTP \
                 request to respond to"
            ),
            "remove it",
        ),
        Some(_) if sets_only_return && name != RETURN => findings.error(
            location,
            format!(
                "nothing writes the output binding `{name}`, because an `http` or `process` step sets \
                 only `{RETURN}`"
            ),
            format!("rename it to `{RETURN}`, or set it in a Rust step with Outcome::with_output"),
        ),
        Some(OutputKind::Undecoded) => findings.error(
            location,
            format!(
                "the host would corrupt the bytes of the output binding `{name}`, because its \
                 dataType is binary, so a message that sets it is parked"
            ),
            "remove dataType from the binding",
        ),
        Some(OutputKind::Document | OutputKind::Other) => findings.note(
            location,
            format!(
                "the bytes of the output binding `{name}` may not arrive unchanged, because the \
                 host converts values for the type {}, and rewrites any dates in JSON",
                binding.binding_type
            ),
            "if they must be exact, use a queue or blob binding, or write the data in the step",
        ),
        Some(OutputKind::Queue | OutputKind::Blob) => {}
    }
}

fn outputs(bindings: &[OtherBinding]) -> impl Iterator<Item = &OtherBinding> {
    bindings.iter().filter(|binding| binding.is_output)
}
