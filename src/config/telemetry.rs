//! The app settings that say where telemetry goes. The host reads the same ones.
//!
//! An unusable setting turns off only its own destination. No error quotes a value, because any of
//! them can contain a key.

use std::collections::HashMap;

use http::{HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use url::Url;

use super::connection::cloud::Cloud;
use super::connection::entra::EntraSettings;
use super::{ConfigError, ConfigErrors, Settings};
use crate::auth::{Grant, Scope, TokenRequest};
use crate::net::{Network, is_secure, parse_url};
use crate::telemetry::{ApplicationInsights, OtlpEndpoint, TelemetryOptions};

const CONNECTION_STRING: &str = "APPLICATIONINSIGHTS_CONNECTION_STRING";
const AUTHENTICATION_STRING: &str = "APPLICATIONINSIGHTS_AUTHENTICATION_STRING";
const OTLP_PROTOCOL: &str = "OTEL_EXPORTER_OTLP_PROTOCOL";

/// What a token for Application Insights is for, in the public cloud.
const PUBLIC_MONITOR: &str = "https://monitor.azure.com";

/// Returns `None` if nothing is to be exported.
pub(super) fn read(
    settings: &Settings,
    network: &Network,
    errors: &mut ConfigErrors,
) -> Option<TelemetryOptions> {
    let [traces, metrics] = ["TRACES", "METRICS"].map(|signal| Exporters::of(settings, signal));
    if traces == Exporters::None && metrics == Exporters::None {
        return None;
    }
    let mut otlp = |signal, exporters| {
        let is_on = exporters == Exporters::All;
        errors
            .collect(is_on.then(|| otlp(settings, signal))?)
            .flatten()
    };
    let service_name = ["OTEL_SERVICE_NAME", "WEBSITE_SITE_NAME"]
        .into_iter()
        .find_map(|name| settings.get(name));
    let options = TelemetryOptions {
        service_name: service_name.map(str::to_owned),
        otlp_traces: otlp("TRACES", traces),
        otlp_metrics: otlp("METRICS", metrics),
        application_insights: errors
            .collect(application_insights(settings, network))
            .flatten(),
        exports_traces: traces != Exporters::None,
        exports_metrics: metrics != Exporters::None,
        network: network.clone(),
    };
    if options.has_destination() {
        errors.extend(unset_protocol(settings));
        return Some(options);
    }
    if errors.as_slice().is_empty() {
        errors.push(ConfigError::new(
            "host.json: telemetryMode",
            "no setting here says where to export telemetry to",
            format!("set {CONNECTION_STRING} or OTEL_EXPORTER_OTLP_ENDPOINT"),
        ));
    }
    None
}

/// What OpenTelemetry's standard switches leave on for one signal.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exporters {
    All,
    AllButOtlp,
    None,
}

impl Exporters {
    fn of(settings: &Settings, signal: &str) -> Self {
        let lists = |list: &str, name| {
            list.split(',')
                .any(|it| it.trim().eq_ignore_ascii_case(name))
        };
        match settings.get(&format!("OTEL_{signal}_EXPORTER")) {
            _ if settings
                .get("OTEL_SDK_DISABLED")
                .is_some_and(|it| lists(it, "true")) =>
            {
                Self::None
            }
            Some(list) if lists(list, "none") => Self::None,
            Some(list) if !lists(list, "otlp") => Self::AllButOtlp,
            _ => Self::All,
        }
    }
}

/// The host and requeue share the endpoint for all signals, but not its default protocol.
fn unset_protocol(settings: &Settings) -> Option<ConfigError> {
    let is_shared = |signal| {
        OtlpSetting::find(settings, signal, "ENDPOINT").is_some_and(|it| !it.is_for_signal)
            && OtlpSetting::find(settings, signal, "PROTOCOL").is_none()
    };
    ["TRACES", "METRICS"].into_iter().any(is_shared).then(|| {
        ConfigError::new(
            format!("the setting {OTLP_PROTOCOL}"),
            "it is not set, so the host sends gRPC and requeue sends HTTP to the same port, and one of them will probably fail",
            "set it to http/protobuf, and use the collector's HTTP port",
        )
    })
}

fn error(setting: &str, problem: &str, fix: &str) -> ConfigError {
    ConfigError::new(
        format!("the setting {setting}"),
        format!("{problem}, so requeue exports no telemetry there"),
        fix,
    )
}

/// One of the `OTEL_EXPORTER_OTLP_*` settings.
struct OtlpSetting<'a> {
    name: String,
    value: &'a str,
    is_for_signal: bool,
}

impl<'a> OtlpSetting<'a> {
    /// Returns the signal's own setting, or else the one for all signals.
    fn find(settings: &'a Settings, signal: &str, key: &str) -> Option<Self> {
        let get = |name: String, is_for_signal| {
            Some(Self {
                value: settings.get(&name)?.trim(),
                name,
                is_for_signal,
            })
        };
        get(format!("OTEL_EXPORTER_OTLP_{signal}_{key}"), true)
            .or_else(|| get(format!("OTEL_EXPORTER_OTLP_{key}"), false))
    }
}

fn otlp(settings: &Settings, signal: &str) -> Result<Option<OtlpEndpoint>, ConfigError> {
    let find = |key| OtlpSetting::find(settings, signal, key);
    let Some(endpoint) = find("ENDPOINT") else {
        return Ok(None);
    };
    let mut url = parse_url(endpoint.value).ok_or_else(|| {
        let fix = "write a URL such as https://collector.example.com:4318";
        error(&endpoint.name, "it is not an http or https URL", fix)
    })?;
    // The protocol for all signals may be meant for the host alone, if this one has its own endpoint.
    if let Some(protocol) = find("PROTOCOL")
        && protocol.value.eq_ignore_ascii_case("grpc")
        && (protocol.is_for_signal || !endpoint.is_for_signal)
    {
        let fix = "set it to http/protobuf, and use the collector's HTTP port";
        return Err(error(&protocol.name, "gRPC is not supported", fix));
    }
    if !endpoint.is_for_signal {
        let base = url.path().trim_end_matches('/');
        url.set_path(&format!("{base}/v1/{}", signal.to_ascii_lowercase()));
    }
    let headers = match find("HEADERS") {
        Some(OtlpSetting { name, value, .. }) => parse_headers(value).ok_or_else(|| {
            let fix = "write it as name=value,name=value";
            error(&name, "it is not a list of headers", fix)
        })?,
        None => HashMap::new(),
    };
    Ok(Some(OtlpEndpoint { url, headers }))
}

/// Parses `name=value` pairs. The values stay percent-encoded, because the exporter decodes them.
fn parse_headers(text: &str) -> Option<HashMap<String, String>> {
    let pairs = text.split(',').filter(|pair| !pair.trim().is_empty());
    pairs
        .map(|pair| {
            let (name, value) = pair.split_once('=')?;
            let (name, value) = (name.trim(), value.trim());
            HeaderName::try_from(name).ok()?;
            HeaderValue::from_str(&percent_decode_str(value).decode_utf8().ok()?).ok()?;
            Some((name.to_owned(), value.to_owned()))
        })
        .collect()
}

/// Returns a value from text of the form `Name=value;Name=value`.
fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.split(';').filter_map(|field| field.split_once('='));
    let (_, value) = fields.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
    Some(value.trim()).filter(|value| !value.is_empty())
}

fn application_insights(
    settings: &Settings,
    network: &Network,
) -> Result<Option<ApplicationInsights>, ConfigError> {
    let Some(text) = settings.get(CONNECTION_STRING) else {
        return Ok(None);
    };
    let field = |name| field(text, name);
    let invalid = |problem| {
        let fix = "copy the whole connection string from the Application Insights resource";
        error(CONNECTION_STRING, problem, fix)
    };
    let key = field("InstrumentationKey").ok_or_else(|| invalid("it has no InstrumentationKey"))?;
    let endpoint = match (field("IngestionEndpoint"), field("EndpointSuffix")) {
        (Some(endpoint), _) => endpoint.to_owned(),
        (None, Some(suffix)) => match field("Location") {
            Some(location) => format!("https://{location}.dc.{suffix}"),
            None => format!("https://dc.{suffix}"),
        },
        (None, None) => "https://dc.services.visualstudio.com".to_owned(),
    };
    let endpoint =
        parse_url(&endpoint).ok_or_else(|| invalid("its endpoint is not an http or https URL"))?;
    let grant = grant(settings, &endpoint, field("AADAudience"))?;
    Ok(Some(ApplicationInsights {
        ingestion_endpoint: endpoint,
        instrumentation_key: key.to_owned(),
        auth: grant.map(|grant| TokenRequest {
            grant,
            network: network.clone(),
        }),
    }))
}

/// Returns how to get a token for Application Insights, if the resource needs one.
fn grant(
    settings: &Settings,
    endpoint: &Url,
    audience: Option<&str>,
) -> Result<Option<Grant>, ConfigError> {
    let Some(text) = settings.get(AUTHENTICATION_STRING) else {
        return Ok(None);
    };
    if !field(text, "Authorization").is_some_and(|it| it.eq_ignore_ascii_case("AAD")) {
        let fix = "write Authorization=AAD, and add ;ClientId=… for a user-assigned identity";
        return Err(error(
            AUTHENTICATION_STRING,
            "it does not have Authorization=AAD",
            fix,
        ));
    }
    if !is_secure(endpoint) {
        let problem = "its endpoint would get the token unencrypted";
        return Err(error(CONNECTION_STRING, problem, "use an https endpoint"));
    }
    let Some(source) = EntraSettings(settings).for_app(field(text, "ClientId"))? else {
        let fix = "in Azure, assign one to the app, and elsewhere, install the Azure CLI and run `az login`";
        return Err(error(
            AUTHENTICATION_STRING,
            "there is no managed identity here",
            fix,
        ));
    };
    let cloud = endpoint.domain().and_then(Cloud::other_than_public);
    let audience = audience.or(cloud.map(|it| it.monitor));
    Ok(Some(Grant::Entra {
        sources: vec![source],
        scope: Scope::new(audience.unwrap_or(PUBLIC_MONITOR)),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_connection_string_leads_to_its_endpoint() {
        for (rest, expected) in [
            ("", "https://dc.services.visualstudio.com/"),
            (";EndpointSuffix=ai.example;", "https://dc.ai.example/"),
            (
                ";endpointsuffix=ai.example;Location=west",
                "https://west.dc.ai.example/",
            ),
            (
                "; IngestionEndpoint = https://in.example/;ApplicationId=a\n",
                "https://in.example/",
            ),
        ] {
            let value = format!("InstrumentationKey=key{rest}");
            let settings = Settings::from_iter([(CONNECTION_STRING, value)]);
            let resource = application_insights(&settings, &Network::default());
            let resource = resource.unwrap().unwrap();
            assert_eq!(resource.ingestion_endpoint.as_str(), expected);
            assert_eq!(resource.instrumentation_key, "key");
        }
    }

    #[test]
    fn only_the_endpoint_for_all_signals_gets_a_path() {
        let settings = Settings::from_iter([
            ("OTEL_EXPORTER_OTLP_ENDPOINT", "http://all.example/otlp/"),
            (
                "OTEL_EXPORTER_OTLP_METRICS_ENDPOINT",
                "http://own.example/m",
            ),
        ]);
        let url = |signal| otlp(&settings, signal).unwrap().unwrap().url.to_string();
        assert_eq!(url("TRACES"), "http://all.example/otlp/v1/traces");
        assert_eq!(url("METRICS"), "http://own.example/m");
    }

    /// This only reads settings, and dials nothing.
    #[test]
    fn a_token_is_for_the_cloud_of_the_endpoint() {
        let settings = Settings::from_iter([
            (AUTHENTICATION_STRING, "ClientId=c; authorization=aad"),
            ("IDENTITY_ENDPOINT", "http://127.0.0.1:9/"),
            ("IDENTITY_HEADER", "secret"),
        ]);
        for (endpoint, audience, expected) in [
            (
                "https://a.in.applicationinsights.azure.com/",
                None,
                PUBLIC_MONITOR,
            ),
            (
                "https://a.in.applicationinsights.azure.us/",
                None,
                "https://monitor.azure.us",
            ),
            (
                "https://dc.applicationinsights.azure.cn/",
                None,
                "https://monitor.azure.cn",
            ),
            (
                "https://a.example/",
                Some("https://own.example/"),
                "https://own.example",
            ),
        ] {
            let grant = grant(&settings, &endpoint.parse().unwrap(), audience).unwrap();
            assert!(
                matches!(grant, Some(Grant::Entra { scope, .. }) if scope == Scope::new(expected)),
                "{endpoint}"
            );
        }
        assert!(grant(&settings, &"http://a.example/".parse().unwrap(), None).is_err());
    }
}
