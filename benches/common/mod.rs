//! Code that the benchmarks share. They read `/proc`, so they run on Linux only.

#[allow(dead_code)]
pub(crate) mod latency;
#[allow(dead_code)]
pub(crate) mod server;
#[path = "../../tests/it/common/mod.rs"]
#[allow(dead_code, unused_imports)]
pub(crate) mod test_common;

/// Returns a memory figure such as `VmHWM` in MB, or `None` if the process has ended.
pub(crate) fn megabytes(process: u32, figure: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kibibytes: f64 = status
        .split_once(figure)?
        .1
        .split_whitespace()
        .nth(1)?
        .parse()
        .ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}
