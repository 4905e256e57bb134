//! The host's side of an HTTP trigger: it checks the key, and then forwards or wraps the request.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderName, Method, StatusCode, Uri};
use axum::response::IntoResponse;
use serde_json::json;

use super::{App, Handler, base64, client, fetch, serve};

pub(crate) const KEY: &str = "c2VjcmV0-function-key";

impl Handler {
    /// The origin at which clients reach `function`.
    pub(crate) async fn gateway(&self, app: &App, function: &'static str) -> String {
        let forwards = app.read("host.json")["customHandler"]["enableForwardingHttpRequest"] == true;
        let (port, client) = (Arc::clone(&self.port), client());
        let pass = move |method: Method, uri: Uri, mut headers: HeaderMap, body: Bytes| async move {
            let has_key = headers.get("x-functions-key").is_some_and(|key| key == KEY);
            if !has_key && !uri.query().unwrap_or_default().contains(&format!("code={KEY}")) {
                return StatusCode::UNAUTHORIZED.into_response();
            }
            let handler = format!("http://127.0.0.1:{}", port.load(Ordering::SeqCst));
            if forwards {
                headers.remove("host");
                let answer = client
                    .request(method, format!("{handler}{uri}"))
                    .headers(headers)
                    .body(body)
                    .send()
                    .await
                    .unwrap();
                return (answer.status(), answer.headers().clone(), answer.bytes().await.unwrap())
                    .into_response();
            }
            let content_type = headers.get("content-type").map_or("", |value| value.to_str().unwrap());
            let text = if content_type == "application/octet-stream" {
                base64(&body)
            } else {
                String::from_utf8_lossy(&body).into_owned()
            };
            let request = json!({"Url": format!("http://app{uri}"), "Method": method.as_str(), "Headers": {"Content-Type": [content_type]}, "Body": text});
            let (status, answer) = fetch(
                client
                    .post(format!("{handler}/{function}"))
                    .body(json!({"Data": {"req": request}}).to_string()),
            )
            .await;
            assert_eq!(status, 200);
            let output = &answer["Outputs"]["res"];
            let header = |(name, value): (&String, &serde_json::Value)| {
                (HeaderName::try_from(name).unwrap(), value.as_str().unwrap().parse().unwrap())
            };
            let headers: HeaderMap = output["headers"].as_object().unwrap().iter().map(header).collect();
            let status: StatusCode = output["statusCode"].to_string().parse().unwrap();
            (status, headers, output["body"].as_str().unwrap().to_owned()).into_response()
        };
        format!("http://{}", serve(Router::new().fallback(pass)).await)
    }
}
