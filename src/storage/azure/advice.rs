//! Suggested fixes for error responses from Storage. They are chosen by error code, because many
//! different causes share the status 403.

use super::error::Cause;
use super::{Credential, Service};
use crate::storage::CONTAINER;

const FIREWALL: &str = "the account's firewall is probably blocking this IP address; \
                        allow it under Networking, or use a private endpoint";

/// Returns the suggested fix for an error response, if there is one.
pub(super) fn advice(
    cause: &Cause,
    service: Service,
    credential: &Credential,
    is_emulator: bool,
) -> Option<String> {
    let Cause::Rejected { status, code } = cause else {
        return None;
    };
    let title = service.title();
    let label = service.label();
    let fix = match (code.as_str(), credential) {
        ("AuthorizationFailure", Credential::Key { .. }) if is_emulator => {
            format!("{FIREWALL}; with Azurite, this error means the account name or key is wrong")
        }
        ("AuthorizationFailure", Credential::Sas(_)) => {
            format!("{FIREWALL}; otherwise, the SAS does not allow this operation")
        }
        ("AuthorizationFailure", _) => FIREWALL.to_owned(),
        ("AuthorizationPermissionMismatch", Credential::Token(_)) => {
            let for_host = match service {
                Service::Blob => ", or Storage Blob Data Owner if the Functions host uses it too",
                Service::Queue | Service::Table => "",
            };
            format!(
                "assign the identity the role Storage {title} Data Contributor on the \
                 account{for_host}; a new role assignment can take several minutes to take effect"
            )
        }
        (
            "AuthorizationPermissionMismatch"
            | "AuthorizationServiceMismatch"
            | "AuthorizationResourceTypeMismatch",
            _,
        ) => format!(
            "the SAS must allow read, write, list, create, add, update, process and delete \
             on the {label} service, for containers and objects"
        ),
        ("AuthorizationSourceIPMismatch", _) => {
            "the SAS is limited to other IP addresses".to_owned()
        }
        ("AuthorizationProtocolMismatch" | "AccountRequiresHttps", _) => {
            "use an https endpoint".to_owned()
        }
        ("KeyBasedAuthenticationNotPermitted", _) => {
            "the account does not allow Shared Key authorization; \
             use an identity-based connection, with the setting <connection>__accountName"
                .to_owned()
        }
        ("AccountIsDisabled" | "InsufficientAccountPermissions", _) => {
            "the account is disabled or read-only; \
             check its subscription, and check that you are using the primary endpoint"
                .to_owned()
        }
        ("ContainerNotFound", _) => format!(
            "check that the blob endpoint belongs to the app's storage account, \
             and restore the container {CONTAINER} if it was deleted"
        ),
        ("ServerBusy" | "OperationTimedOut", _) => {
            "the account is throttling requests; reduce the load on it".to_owned()
        }
        _ if matches!(status, 401 | 403) => credential_advice(credential).to_owned(),
        ("" | "InvalidUri" | "ResourceNotFound", _) if matches!(status, 400 | 404) => {
            format!("check the connection's {label} endpoint")
        }
        _ => return None,
    };
    Some(fix)
}

/// Returns the suggested fix for a 401 or 403 whose error code has no more specific one.
fn credential_advice(credential: &Credential) -> &'static str {
    match credential {
        Credential::Key { .. } => "check the account name, the account key and the system clock",
        Credential::Sas(_) => "check that the SAS is complete, valid now, and for this account",
        Credential::Token(_) => "check that the identity is in the account's tenant",
    }
}
