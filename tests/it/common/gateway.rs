//! Imitates the host's handling of an HTTP trigger, including the real host's quirks. It selects
//! the first function whose route matches, checks the function key, and then forwards the request
//! or wraps it in an invocation.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Router;
use axum::body::Bytes;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::{IntoResponse, Response};
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::host::invocation_request;
use super::{App, Handler, base64, client, fetch, serve};

/// The host key, which every function accepts. Each also accepts its own, `key-of-<name>`.
pub(crate) const KEY: &str = "c2VjcmV0-function-key";

struct Function {
    name: String,
    trigger: Value,
    template: Vec<String>,
    /// The name of its first HTTP output.
    output: Option<String>,
    is_forwarded: bool,
}

impl Handler {
    /// Starts a gateway to the app's HTTP functions, and returns its origin.
    pub(crate) async fn gateway(&self, app: &App) -> String {
        let functions = Arc::new(http_functions(app));
        let port = Arc::clone(&self.port);
        let handle = move |request: Parts, body: Bytes| async move {
            let Some(function) = functions.iter().find(|function| function.matches(&request))
            else {
                return StatusCode::NOT_FOUND.into_response();
            };
            let handler = format!("http://127.0.0.1:{}", port.load(Ordering::SeqCst));
            if !function.is_authorized(&request) {
                StatusCode::UNAUTHORIZED.into_response()
            } else if function.is_forwarded {
                forward(&handler, request, body).await
            } else {
                function.wrap(&handler, &request, &body).await
            }
        };
        format!("http://{}", serve(Router::new().fallback(handle)).await)
    }
}

/// Returns the app's HTTP functions, in the order that the host tries them.
fn http_functions(app: &App) -> Vec<Function> {
    let host = app.read("host.json");
    let prefix = host["extensions"]["http"]["routePrefix"]
        .as_str()
        .unwrap_or("api");
    let mut functions = Vec::new();
    for folder in std::fs::read_dir(app.path("")).unwrap() {
        let name = folder.unwrap().file_name().into_string().unwrap();
        let file = format!("{name}/function.json");
        if !app.path(&file).is_file() {
            continue;
        }
        let definition = app.read(&file);
        let bindings = definition["bindings"].as_array().unwrap();
        let Some(trigger) = bindings
            .iter()
            .find(|binding| binding["type"] == "httpTrigger")
        else {
            continue;
        };
        let output = bindings.iter().find(|binding| binding["type"] == "http");
        let route = format!("{prefix}/{}", trigger["route"].as_str().unwrap_or(&name));
        functions.push(Function {
            trigger: trigger.clone(),
            template: route
                .split('/')
                .filter(|part| !part.is_empty())
                .map(str::to_lowercase)
                .collect(),
            output: output.map(|output| output["name"].as_str().unwrap().to_owned()),
            is_forwarded: host["customHandler"]["enableForwardingHttpRequest"] == true
                && bindings.len() == 2
                && output.is_some(),
            name,
        });
    }
    functions.sort_by_key(|function| function.name.to_uppercase());
    functions
}

/// Percent-decodes a path as the host's web server does, which leaves an encoded slash unchanged.
fn decode(path: &str) -> String {
    let kept = path.replace("%2F", "%252F").replace("%2f", "%252f");
    percent_decode_str(&kept).decode_utf8_lossy().into_owned()
}

fn is_chunked(request: &Parts) -> bool {
    request.headers.contains_key("transfer-encoding")
}

impl Function {
    fn matches(&self, request: &Parts) -> bool {
        let is_method = |method: &Value| {
            method
                .as_str()
                .unwrap()
                .eq_ignore_ascii_case(request.method.as_str())
        };
        if !self.trigger["methods"]
            .as_array()
            .is_none_or(|methods| methods.iter().any(is_method))
        {
            return false;
        }
        let path = decode(request.uri.path()).to_lowercase();
        let mut segments = path.split_terminator('/').skip(1);
        for part in &self.template {
            match segments.next() {
                _ if part.starts_with("{*") => return true,
                Some(segment) if part.starts_with('{') || segment == part => {}
                None if part.ends_with("?}") => {}
                _ => return false,
            }
        }
        segments.next().is_none()
    }

    fn is_authorized(&self, request: &Parts) -> bool {
        let mut query =
            url::form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
        let in_header = request
            .headers
            .get("x-functions-key")
            .map(|key| key.to_str().unwrap().into());
        let key = in_header
            .or_else(|| Some(query.find(|(name, _)| name == "code")?.1))
            .unwrap_or_default();
        self.trigger["authLevel"] == "anonymous"
            || key == KEY
            || key == format!("key-of-{}", self.name)
    }

    async fn wrap(&self, handler: &str, request: &Parts, body: &[u8]) -> Response {
        let header = |(name, value): (&HeaderName, &axum::http::HeaderValue)| {
            (name.to_string(), json!([value.to_str().unwrap()]))
        };
        let headers: Map<String, Value> = request.headers.iter().map(header).collect();
        let mut input = json!({
            "Url": format!("http://app{}", request.uri),
            "Method": request.method.as_str(),
            "Headers": headers,
        });
        if !is_chunked(request) && !body.is_empty() {
            let content_type = request
                .headers
                .get("content-type")
                .map_or("", |value| value.to_str().unwrap());
            input["Body"] = if content_type == "application/octet-stream"
                || content_type.starts_with("multipart/")
            {
                base64(body).into()
            } else {
                String::from_utf8_lossy(body)
                    .trim_start_matches('\u{FEFF}')
                    .into()
            };
        }
        let invocation =
            json!({"Data": {self.trigger["name"].as_str().unwrap(): input}}).to_string();
        let (status, response) = fetch(
            invocation_request(&client(), format!("{handler}/{}", self.name), "wrapped")
                .body(invocation),
        )
        .await;
        let output = match self.output.as_deref() {
            _ if status != 200 => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            None => return StatusCode::NO_CONTENT.into_response(),
            Some("$return") => &response["ReturnValue"],
            Some(name) => &response["Outputs"][name],
        };
        let header = |(name, value): (&String, &Value)| {
            (
                HeaderName::try_from(name).unwrap(),
                value.as_str().unwrap().parse().unwrap(),
            )
        };
        let headers: HeaderMap = output["headers"]
            .as_object()
            .unwrap()
            .iter()
            .map(header)
            .collect();
        let status: StatusCode = output["statusCode"].to_string().parse().unwrap();
        (status, headers, output["body"].as_str().unwrap().to_owned()).into_response()
    }
}

async fn forward(handler: &str, mut request: Parts, body: Bytes) -> Response {
    if is_chunked(&request) {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    }
    // The host decodes a forwarded path twice. Parsing the result as a URL resolves its `..`.
    let path = decode(&decode(request.uri.path())).replace('\\', "/");
    let query = request
        .uri
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    request.headers.remove("host");
    request.headers.append(
        "x-azure-functions-invocationid",
        "forwarded".parse().unwrap(),
    );
    if !request.method.is_safe() {
        request.headers.insert("content-length", body.len().into());
    }
    let forwarded = client()
        .request(request.method, format!("{handler}{path}{query}"))
        .headers(request.headers)
        .body(body);
    let response = forwarded.send().await.unwrap();
    (
        response.status(),
        response.headers().clone(),
        response.bytes().await.unwrap(),
    )
        .into_response()
}
