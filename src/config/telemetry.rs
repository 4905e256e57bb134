//! The app settings that say where telemetry goes. The host reads the same ones.
//!
//! An unusable setting turns off only its own destination. No error quotes a value, because any of
//! them can contain a key.

use std::collections::HashMap;

use http::{HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use super::{ConfigError, ConfigErrors, Settings};
use crate::telemetry::{ApplicationInsights, OtlpEndpoint, TelemetryOptions};
use crate::util::net::{Network, parse_url};

const CONNECTION_STRING: &str = "APPLICATIONINSIGHTS_CONNECTION_STRING";
const AUTHENTICATION_STRING: &str = "APPLICATIONINSIGHTS_AUTHENTICATION_STRING";

pub(super) fn read(
    settings: &Settings,
    network: &Network,
    errors: &mut ConfigErrors,
) -> TelemetryOptions {
    let service_name = ["OTEL_SERVICE_NAME", "WEBSITE_SITE_NAME"]
        .into_iter()
        .find_map(|name| settings.get(name));
    TelemetryOptions {
        service_name: service_name.map(str::to_owned),
        otlp_traces: errors.collect(otlp(settings, "TRACES")).flatten(),
        otlp_metrics: errors.collect(otlp(settings, "METRICS")).flatten(),
        application_insights: errors.collect(application_insights(settings)).flatten(),
        network: network.clone(),
    }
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
    if !endpoint.is_for_signal {
        if let Some(protocol) = find("PROTOCOL").filter(|it| it.value.eq_ignore_ascii_case("grpc"))
        {
            let fix = "set it to http/protobuf, and use the collector's HTTP port";
            return Err(error(&protocol.name, "gRPC is not supported", fix));
        }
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

fn application_insights(settings: &Settings) -> Result<Option<ApplicationInsights>, ConfigError> {
    let Some(text) = settings.get(CONNECTION_STRING) else {
        return Ok(None);
    };
    if settings.get(AUTHENTICATION_STRING).is_some() {
        let problem = "Microsoft Entra authentication to Application Insights is not supported";
        let fix =
            "remove the setting, or export through a collector with OTEL_EXPORTER_OTLP_ENDPOINT";
        return Err(error(AUTHENTICATION_STRING, problem, fix));
    }
    let field = |name: &str| {
        let mut fields = text.split(';').filter_map(|field| field.split_once('='));
        let (_, value) = fields.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
        Some(value.trim()).filter(|value| !value.is_empty())
    };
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
    Ok(Some(ApplicationInsights {
        ingestion_endpoint: parse_url(&endpoint)
            .ok_or_else(|| invalid("its endpoint is not an http or https URL"))?,
        instrumentation_key: key.to_owned(),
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
            let resource = application_insights(&settings).unwrap().unwrap();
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
}
