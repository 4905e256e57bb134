//! Downloads the build of a runtime that this version of requeue is pinned to.

use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use flate2::read::GzDecoder;
use reqwest::redirect::Policy;
use sha2::{Digest, Sha256};
use url::Url;

use crate::cli::cache;
use crate::cli::language::python;
use crate::cli::output::note;
use crate::net::{Network, describe};

const NODE: (&str, &str) = (
    "24.21.0",
    "6e1db87ef58b8819e5d5402eff1536491b18edd8eb7bee5ef7897876e88dc5ff",
);

pub(super) const DEFAULT_PYTHON: python::Version = python::Version(13);

/// python.org has no builds for Linux, so these are from python-build-standalone, as uv's are.
const PYTHON_RELEASE: &str = "20261215";
const PYTHONS: [(&str, &str); 4] = [
    (
        "3.11.18",
        "5f30d27b1b62ad31d6a229d8da25a8d331fecde5ee64f8aef0ed53be0dadd0a3",
    ),
    (
        "3.12.16",
        "482ab7e324d42b0701f9ae88a8a86e9591b84a9a89d69e91d760796474609aad",
    ),
    (
        "3.13.18",
        "ff74eb4cbfedf13968cb04545b4626bbcd1c05bf976f7dbaa625cb5143ef44b7",
    ),
    (
        "3.14.11",
        "af8720bd1e0d71d84f3da6cbf0d8ac93fc1bc381e868f173c880a3f134bd0b19",
    ),
];

/// A `.tar.gz` file with one folder, which has `bin`.
pub(super) struct Build {
    /// Its folder in the cache.
    name: String,
    url: String,
    sha256: String,
    /// The interpreter's path within the folder.
    executable: String,
}

impl Build {
    pub(super) fn node() -> Self {
        let (version, sha256) = NODE;
        let name = format!("node-v{version}-linux-x64");
        Self {
            url: format!("https://nodejs.org/dist/v{version}/{name}.tar.gz"),
            name,
            sha256: sha256.to_owned(),
            executable: "bin/node".to_owned(),
        }
    }

    pub(super) fn python(minor: python::Version) -> Result<Self> {
        let pinned = PYTHONS
            .iter()
            .find(|it| it.0.starts_with(&format!("{minor}.")));
        let (version, sha256) = pinned.with_context(|| {
            let known = PYTHONS.map(|it| it.0).join(", ");
            format!("requeue has no build of Python {minor}, only of {known}; choose one of those, or pass --runtime DIR")
        })?;
        Ok(Self {
            name: format!("python-{version}-{PYTHON_RELEASE}-linux-x64"),
            url: format!(
                "https://github.com/astral-sh/python-build-standalone/releases/download/\
                 {PYTHON_RELEASE}/cpython-{version}%2B{PYTHON_RELEASE}-x86_64-unknown-linux-gnu-\
                 install_only_stripped.tar.gz"
            ),
            sha256: (*sha256).to_owned(),
            executable: format!("bin/python{minor}"),
        })
    }

    /// Returns its folder in the cache, which is filled first if necessary.
    pub(super) async fn folder(&self, network: &Network) -> Result<PathBuf> {
        cache::folder(&self.name, &self.executable, async |staging, folder| {
            note(&format!(
                "downloading {} into {} (first run only)",
                self.url,
                folder.display()
            ));
            self.download(staging, network).await
        })
        .await
    }

    async fn download(&self, folder: &Path, network: &Network) -> Result<()> {
        let archive = fetch(&self.url, network).await.map_err(|cause| {
            anyhow!(
                "could not download {}: {cause}; set HTTPS_PROXY, or unpack that file yourself \
                 and pass --runtime DIR",
                self.url
            )
        })?;
        let found = format!("{:x}", Sha256::digest(&archive));
        ensure!(
            found == self.sha256,
            "{} has the SHA-256 {found} instead of {}, and was not used; check whether a proxy \
             changes it, or pass --runtime DIR",
            self.url,
            self.sha256
        );
        unpack(&archive, folder).with_context(|| format!("could not unpack {}", self.url))
    }
}

async fn fetch(url: &str, network: &Network) -> Result<bytes::Bytes, String> {
    let url = Url::parse(url).map_err(|error| error.to_string())?;
    // The checksum makes a redirect safe.
    let builder = network.client_builder(&url)?.redirect(Policy::limited(5));
    let client = builder.read_timeout(Duration::from_secs(60)).build();
    let download = async {
        client?
            .get(url)
            .send()
            .await?
            .error_for_status()?
            .bytes()
            .await
    };
    download.await.map_err(describe)
}

/// Unpacks the files that a package can need. Windows could not create the links, which are aliases.
fn unpack(archive: &[u8], folder: &Path) -> Result<()> {
    const UNUSED: [&str; 3] = ["include", "share", "lib/node_modules"];

    for entry in tar::Archive::new(GzDecoder::new(archive)).entries()? {
        let mut entry = entry?;
        let path: PathBuf = entry.path()?.components().skip(1).collect();
        let is_inside = path
            .components()
            .all(|it| matches!(it, Component::Normal(_)));
        let is_used = !UNUSED.iter().any(|it| path.starts_with(it));
        if entry.header().entry_type().is_file() && is_inside && is_used {
            let file = folder.join(path);
            std::fs::create_dir_all(file.parent().unwrap_or(folder))?;
            entry.unpack(file)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::response::Redirect;
    use axum::routing::get;

    use super::*;
    use crate::cli::language::node;

    #[tokio::test]
    async fn a_download_is_used_only_if_it_has_the_pinned_checksum() {
        let archive = node::library().unwrap().bytes;
        let right = format!("{:x}", Sha256::digest(&archive));
        let router = Router::new()
            .route("/moved", get(async || Redirect::temporary("/file")))
            .route("/file", get(async move || archive));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, router).into_future());

        for (path, sha256, error) in [
            ("moved", &*right, None),
            ("moved", NODE.1, Some("has the SHA-256")),
            ("missing", &right, Some("404")),
        ] {
            let build = Build {
                url: format!("http://{address}/{path}"),
                sha256: sha256.to_owned(),
                ..Build::node()
            };
            let folder = tempfile::tempdir().unwrap();
            let result = build.download(folder.path(), &Network::default()).await;
            assert_eq!(
                folder.path().join("dist/index.js").is_file(),
                error.is_none()
            );
            match error {
                Some(text) => assert!(result.unwrap_err().to_string().contains(text)),
                None => result.unwrap(),
            }
        }
    }

    #[test]
    fn the_default_python_is_pinned() {
        assert!(Build::python(DEFAULT_PYTHON).is_ok());
        assert!(Build::python(python::Version(1)).is_err());
    }
}
