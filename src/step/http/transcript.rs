//! A request or a response as `requeue try` shows it, without its secrets.

use http::header::{AUTHORIZATION, USER_AGENT};
use http::{HeaderName, HeaderValue};
use reqwest::Response;

use super::HttpTarget;
use super::destination::has_user;
use super::request::{self, IDEMPOTENCY_KEY, Request};
use super::response::ErrorFormatter;
use crate::net;
use crate::redact::{MASK, Secrets, is_credential_name};
use crate::step::{Failure, Job};
use crate::text::readable;

pub(crate) struct Transcript {
    /// The method and the URL, or the status.
    pub(crate) first_line: String,
    pub(crate) headers: Vec<(HeaderName, String)>,
    pub(crate) body: String,
}

impl Transcript {
    pub(super) fn of_request(target: &HttpTarget, job: &Job) -> Result<Self, Failure> {
        let request = Request::new(target, job)?;
        let values = request::values(job);
        let mut secrets = Secrets::default();
        request.add_secrets(target, job, &mut secrets);

        let mut headers = Vec::new();
        if target.auth.is_some() {
            headers.push((AUTHORIZATION, format!("Bearer {MASK}")));
        } else if has_user(&request.url) && !request.headers.contains_key(AUTHORIZATION) {
            headers.push((AUTHORIZATION, format!("Basic {MASK}")));
        }
        for (name, value) in &request.headers {
            let is_property = target.property_headers.iter().any(|(header, property)| {
                header == name && property.text(job.properties()).is_some()
            });
            let shown = match target.headers.iter().find(|it| it.name() == name) {
                Some(header) if !is_property => header.render_masked(&values)?,
                _ => unless_credential(name, value),
            };
            headers.push((name.clone(), shown));
        }
        if !request.headers.contains_key(USER_AGENT) {
            headers.push((USER_AGENT, net::USER_AGENT.to_owned()));
        }
        let url = target.destination.masked(&request.url, &values)?;
        let body = readable(&request.body);
        Ok(Self {
            first_line: format!("{} {url}", target.method),
            headers,
            body: secrets.mask(&target.destination.mask_in(&body, &request.url, &values)),
        })
    }

    pub(super) fn of_response(response: &Response, body: &[u8], errors: &ErrorFormatter) -> Self {
        let headers = response.headers().iter().map(|(name, value)| {
            let value = unless_credential(name, value);
            (name.clone(), errors.redact_header(name.as_str(), &value))
        });
        Self {
            first_line: response.status().to_string(),
            headers: headers.collect(),
            body: errors.redact(&readable(body)),
        }
    }
}

fn unless_credential(name: &HeaderName, value: &HeaderValue) -> String {
    let is_public = name == IDEMPOTENCY_KEY || name.as_str().ends_with("-authenticate");
    if is_credential_name(name.as_str()) && !is_public {
        MASK.to_owned()
    } else {
        String::from_utf8_lossy(value.as_bytes()).into_owned()
    }
}
