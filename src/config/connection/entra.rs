//! The Microsoft Entra identities that the platform and the `AZURE_…` settings provide.

use std::path::PathBuf;

use url::Url;

use crate::auth::{Secret, TokenSource};
use crate::config::connection::endpoint;
use crate::config::{ConfigError, Settings};
use crate::net::{is_secure, parse_url};

const PUBLIC_AUTHORITY: &str = "https://login.microsoftonline.com";

/// The token endpoint of the Azure Instance Metadata Service (IMDS).
const IMDS_ENDPOINT: &str = "http://169.254.169.254/metadata/identity/oauth2/token";

pub(crate) const AZURE_TENANT_ID: &str = "AZURE_TENANT_ID";
pub(crate) const AZURE_CLIENT_ID: &str = "AZURE_CLIENT_ID";
pub(crate) const AZURE_CLIENT_SECRET: &str = "AZURE_CLIENT_SECRET";
pub(crate) const AZURE_FEDERATED_TOKEN_FILE: &str = "AZURE_FEDERATED_TOKEN_FILE";

/// The query parameter that selects a user-assigned identity at each kind of token endpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct IdParameter {
    app_service: &'static str,
    imds: &'static str,
}

pub(super) const BY_CLIENT_ID: IdParameter = IdParameter {
    app_service: "client_id",
    imds: "client_id",
};
pub(super) const BY_RESOURCE_ID: IdParameter = IdParameter {
    app_service: "mi_res_id",
    imds: "msi_res_id",
};
pub(super) const BY_OBJECT_ID: IdParameter = IdParameter {
    app_service: "principal_id",
    imds: "object_id",
};

pub(crate) struct EntraSettings<'a>(pub(crate) &'a Settings);

impl<'a> EntraSettings<'a> {
    /// Returns the source for the HTTP step and for telemetry: the platform's, or else what
    /// stands in for it on Kubernetes or on a developer's machine.
    ///
    /// It never uses IMDS, which Azure Functions does not have.
    pub(crate) fn for_app(&self, client: Option<&str>) -> Result<Option<TokenSource>, ConfigError> {
        if self.platform_endpoint().is_some() {
            return self.managed(client.map(|id| (BY_CLIENT_ID, id))).map(Some);
        }
        let tenant = self.get(AZURE_TENANT_ID)?.map(str::to_owned);
        let cli = self
            .find_azure_cli()
            .map(|program| TokenSource::Cli { program, tenant });
        Ok(self.environment(client)?.or(cli))
    }

    /// Returns the client secret or the workload identity in the `AZURE_…` settings. `workload_client`
    /// replaces the latter's client id.
    pub(super) fn environment(
        &self,
        workload_client: Option<&str>,
    ) -> Result<Option<TokenSource>, ConfigError> {
        let Some(tenant) = self.get(AZURE_TENANT_ID)? else {
            return Ok(None);
        };
        let client = self.get(AZURE_CLIENT_ID)?;
        if let Some(client) = client
            && let Some(secret) = self.get(AZURE_CLIENT_SECRET)?
        {
            return self.client_secret(tenant, client, secret).map(Some);
        }
        if let Some(client) = workload_client.or(client)
            && let Some(file) = self.get(AZURE_FEDERATED_TOKEN_FILE)?
        {
            return self.workload(tenant, client, file).map(Some);
        }
        Ok(None)
    }

    pub(super) fn get(&self, name: &str) -> Result<Option<&'a str>, ConfigError> {
        self.0.require_resolved(name)?;
        Ok(self.0.get(name).map(str::trim))
    }

    /// Returns the managed identity endpoint that the platform provides, and its secret header.
    pub(super) fn platform_endpoint(&self) -> Option<(&str, &str)> {
        self.0
            .get("IDENTITY_ENDPOINT")
            .zip(self.0.get("IDENTITY_HEADER"))
    }

    pub(super) fn managed(
        &self,
        assigned: Option<(IdParameter, &str)>,
    ) -> Result<TokenSource, ConfigError> {
        let Some((address, secret)) = self.platform_endpoint() else {
            let identity = assigned.map(|(parameter, id)| (parameter.imds, id));
            return Ok(TokenSource::Managed {
                url: managed_identity_url(IMDS_ENDPOINT, "2018-02-01", identity)?,
                header: ("metadata", Secret::new("true")),
            });
        };
        let identity = assigned.map(|(parameter, id)| (parameter.app_service, id));
        Ok(TokenSource::Managed {
            url: managed_identity_url(address, "2019-08-01", identity)?,
            header: ("x-identity-header", Secret::new(secret)),
        })
    }

    pub(super) fn client_secret(
        &self,
        tenant: &str,
        client: &str,
        secret: &str,
    ) -> Result<TokenSource, ConfigError> {
        Ok(TokenSource::ClientSecret {
            url: self.token_endpoint(tenant)?,
            client_id: client.to_owned(),
            secret: Secret::new(secret),
        })
    }

    pub(super) fn workload(
        &self,
        tenant: &str,
        client: &str,
        token_file: &str,
    ) -> Result<TokenSource, ConfigError> {
        Ok(TokenSource::Workload {
            url: self.token_endpoint(tenant)?,
            client_id: client.to_owned(),
            token_file: token_file.into(),
        })
    }

    fn token_endpoint(&self, tenant: &str) -> Result<Url, ConfigError> {
        let authority = self
            .get("AZURE_AUTHORITY_HOST")?
            .unwrap_or(PUBLIC_AUTHORITY);
        let invalid = || {
            ConfigError::new(
                "the setting AZURE_AUTHORITY_HOST",
                "this is not an https URL",
                format!("use a URL such as {PUBLIC_AUTHORITY}"),
            )
        };
        let mut url = endpoint(authority).filter(is_secure).ok_or_else(invalid)?;
        url.path_segments_mut()
            .map_err(|()| invalid())?
            .pop_if_empty()
            .extend([tenant, "oauth2", "v2.0", "token"]);
        Ok(url)
    }

    pub(super) fn find_azure_cli(&self) -> Option<PathBuf> {
        let program = if cfg!(windows) { "az.cmd" } else { "az" };
        std::env::split_paths(self.0.get("PATH")?)
            .map(|folder| folder.join(program))
            .find(|path| path.is_file())
    }
}

/// Builds a token request URL. `identity` is the query pair that selects a user-assigned identity.
fn managed_identity_url(
    address: &str,
    api_version: &str,
    identity: Option<(&str, &str)>,
) -> Result<Url, ConfigError> {
    let mut url = parse_url(address).ok_or_else(|| {
        ConfigError::new(
            "the setting IDENTITY_ENDPOINT",
            "this is not a URL",
            "let the platform set it",
        )
    })?;
    url.query_pairs_mut()
        .append_pair("api-version", api_version)
        .extend_pairs(identity);
    Ok(url)
}
