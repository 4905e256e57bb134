//! What to do about a refusal from Storage. Its error code decides, since many causes share a 403.

use super::error::Cause;
use super::{Credential, Service};
use crate::storage::CONTAINER;

const FIREWALL: &str = "the account's firewall probably keeps this address out; allow it under Networking, or use a private endpoint";

pub(super) fn advice(
    cause: &Cause,
    service: Service,
    credential: &Credential,
    is_emulator: bool,
) -> Option<String> {
    let Cause::Refused { status, code } = cause else {
        return None;
    };
    let (title, label) = (service.title(), service.label());
    Some(match (code.as_str(), credential) {
        ("AuthorizationFailure", Credential::Key { .. }) if is_emulator => {
            format!("{FIREWALL}; from Azurite, this means that the account's name or key is wrong")
        }
        ("AuthorizationFailure", Credential::Sas(_)) => format!("{FIREWALL}; or else the SAS does not cover this call"),
        ("AuthorizationFailure", _) => FIREWALL.to_owned(),
        ("AuthorizationPermissionMismatch", Credential::Token(_)) => {
            format!("give the identity the role Storage {title} Data Contributor on the account; a new role can take some minutes to apply")
        }
        ("AuthorizationPermissionMismatch" | "AuthorizationServiceMismatch" | "AuthorizationResourceTypeMismatch", _) => format!(
            "the SAS must allow read, write, create, add, update, process and delete on the {label} service, for containers and objects"
        ),
        ("AuthorizationSourceIPMismatch", _) => "the SAS is limited to other IP addresses".to_owned(),
        ("AuthorizationProtocolMismatch" | "AccountRequiresHttps", _) => "use an https endpoint".to_owned(),
        ("KeyBasedAuthenticationNotPermitted", _) => {
            "the account does not accept keys; use an identity, with the setting <connection>__accountName".to_owned()
        }
        ("AccountIsDisabled" | "InsufficientAccountPermissions", _) => {
            "the account is disabled or read-only; check its subscription, and that the endpoint is the primary one".to_owned()
        }
        ("ContainerNotFound", _) => {
            format!("check that the blob endpoint is that of the app's account, and restore the container {CONTAINER} if it was deleted")
        }
        ("ServerBusy" | "OperationTimedOut", _) => "the account is throttling requests; lower the load on it".to_owned(),
        (_, Credential::Key { .. }) if matches!(status, 401 | 403) => "check the account's name and key, and this machine's clock".to_owned(),
        (_, Credential::Sas(_)) if matches!(status, 401 | 403) => "check that the SAS is whole, in date, and for this account".to_owned(),
        (_, Credential::Token(_)) if matches!(status, 401 | 403) => "check that the identity is in the account's tenant".to_owned(),
        ("" | "InvalidUri" | "ResourceNotFound", _) if matches!(status, 400 | 404) => format!("check the connection's {label} endpoint"),
        _ => return None,
    })
}
