//! Tests the functions with a Service Bus trigger, and `retryVia` or `parkIn`.

mod captures;
mod faults;
mod properties;
mod retry;
mod sessions;
mod settings;

use serde_json::{Value, json};

use crate::common::{App, BusMessage, Handler};

/// Returns an app in which `Orders` retries through `ProcessQueue`, which has these options.
fn app(options: Value) -> App {
    let app = App::new(options).with("Bus", "Endpoint=sb://localhost;SharedAccessKey=hunter2");
    app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
    app
}

fn add_dead_letters(app: &App) {
    let entity = json!({"queueName": "Orders/$DeadLetterQueue"});
    app.add_service_bus("DeadLetters", "parkIn", entity);
}

/// Invokes `Orders` in binary mode, and returns the status and the response.
async fn invoke(handler: &Handler, message: &BusMessage) -> (u16, Value) {
    (handler.post("/Orders", message.invocation(true).to_string())).await
}
