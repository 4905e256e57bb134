//! The folder that keeps what requeue downloads.
//!
//! The integration tests include this file, so it must not depend on the rest of the crate.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

/// Returns the cache's folder `name`. If that lacks the file `proof`, `fill` is first called with an
/// empty folder to fill, and with the path that this will have.
pub(super) async fn folder(
    name: &str,
    proof: &str,
    fill: impl AsyncFnOnce(&Path, &Path) -> Result<()>,
) -> Result<PathBuf> {
    let cache = match std::env::var_os("REQUEUE_CACHE_DIR") {
        Some(folder) => PathBuf::from(folder),
        None => dirs::cache_dir()
            .unwrap_or_else(std::env::temp_dir)
            .join("requeue"),
    };
    let cache = std::path::absolute(cache)?;
    let folder = cache.join(name);
    if folder.join(proof).is_file() {
        return Ok(folder);
    }
    let write_error = || {
        format!(
            "could not write to {}; set REQUEUE_CACHE_DIR to a writable folder",
            cache.display()
        )
    };
    let lock = fs::create_dir_all(&cache)
        .and_then(|()| File::create(cache.join("lock")))
        .with_context(write_error)?;
    while let Err(TryLockError::WouldBlock) = lock.try_lock() {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    if folder.join(proof).is_file() {
        return Ok(folder);
    }
    // Fill a temporary folder and then rename it, so that an interrupted download is never used.
    let staging = tempfile::tempdir_in(&cache).with_context(write_error)?;
    fill(staging.path(), &folder).await?;
    let _ = fs::remove_dir_all(&folder);
    fs::rename(staging.path(), &folder).with_context(write_error)?;
    Ok(folder)
}
