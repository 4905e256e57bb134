//! Tests the workaround for each SDK bug, against Azurite or a misbehaving server.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::serve::ListenerExt;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;
use crate::auth::{Secret, TokenCaches};
use crate::cli::demo::azurite::Azurite;
use crate::storage::{
    BlobName, BlobStorage, Cursor, PartitionKey, QueueName, QueueStorage, Receipt, Row, Select,
    TableStorage,
};
use crate::util::net::Network;

const MINUTE: Duration = Duration::from_secs(60);

fn account(queue: &str, credential: Credential) -> Account {
    let endpoints = Endpoints {
        queue: queue.parse().unwrap(),
        blob: queue.parse().ok(),
        table: queue.parse().ok(),
    };
    Account {
        endpoints,
        credential,
        network: Network::default(),
        tokens: TokenCaches::default(),
    }
}

fn client(url: &str, credential: Credential) -> Azure {
    Azure::new(&account(url, credential))
}

/// Starts a server that always returns the same response. Returns its URL, the URLs that it has
/// received requests for, and its connection count.
async fn server(
    status: StatusCode,
    body: &'static str,
) -> (String, Arc<Mutex<Vec<String>>>, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/account", listener.local_addr().unwrap());
    let requests = Arc::<Mutex<Vec<String>>>::default();
    let connections = Arc::<AtomicUsize>::default();
    let log = Arc::clone(&requests);
    let count = Arc::clone(&connections);
    let respond = async move |request: Request| {
        log.lock().push(request.uri().to_string());
        axum::body::to_bytes(request.into_body(), usize::MAX)
            .await
            .unwrap();
        (status, body)
    };
    let listener = listener.tap_io(move |_| _ = count.fetch_add(1, Ordering::SeqCst));
    tokio::spawn(axum::serve(listener, Router::new().fallback(respond)).into_future());
    (url, requests, connections)
}

#[tokio::test]
async fn implements_the_storage_traits_on_azurite() {
    let azurite = Azurite::start(&[], |_| {}).await.unwrap();
    let [queue, blob, table] =
        [&azurite.queue, &azurite.blob, &azurite.table].map(|url| url.parse().unwrap());
    let endpoints = Endpoints {
        queue,
        blob: Some(blob),
        table: Some(table),
    };
    let azure = Azure::new(&Account {
        endpoints,
        credential: Credential::emulator(),
        network: Network::default(),
        tokens: TokenCaches::default(),
    });

    messages_keep_their_text_and_never_expire(&azure).await;
    get_blob_returns_none_only_for_a_missing_blob(&azure).await;
    rows_round_trip_and_are_never_overwritten(&azure).await;
    a_state_row_changes_only_with_its_current_etag(&azure).await;
}

async fn messages_keep_their_text_and_never_expire(azure: &Azure) {
    let queue = QueueName::unique();
    assert!(
        azure
            .queues
            .receive(&queue, 1, MINUTE)
            .await
            .unwrap()
            .is_empty()
    );
    assert_eq!(azure.queues.count(&queue).await.unwrap(), 0);
    for text in [
        "  padded \t",
        " ",
        "",
        "|guards|",
        "<MessageText>&amp;</MessageText>",
        "a\rb",
        "Zoë 🚀",
    ] {
        azure
            .queues
            .send(&queue, text, Duration::ZERO)
            .await
            .unwrap();
        let (message, first) = azure
            .queues
            .receive(&queue, 32, MINUTE)
            .await
            .unwrap()
            .pop()
            .unwrap();
        assert_eq!((message.text.as_str(), message.expires_at), (text, None));

        let second = azure
            .queues
            .set_visibility(&queue, &first, Duration::ZERO)
            .await
            .unwrap()
            .unwrap();
        assert_eq!(azure.queues.peek(&queue).await.unwrap()[0].text, text);
        assert!(
            azure
                .queues
                .set_visibility(&queue, &first, MINUTE)
                .await
                .unwrap()
                .is_none()
        );
        assert!(!azure.queues.delete(&queue, &first).await.unwrap());
        assert!(azure.queues.delete(&queue, &second).await.unwrap());
    }
    azure
        .queues
        .send(&queue, "later", crate::storage::MAX_VISIBILITY_TIMEOUT)
        .await
        .unwrap();
    assert_eq!(azure.queues.peek(&queue).await.unwrap().len(), 0);
    assert_eq!(azure.queues.count(&queue).await.unwrap(), 1);
}

async fn get_blob_returns_none_only_for_a_missing_blob(azure: &Azure) {
    let name = BlobName::new(&QueueName::unique(), uuid::Uuid::nil());
    assert!(
        azure
            .blobs
            .get_blob(&name)
            .await
            .unwrap_err()
            .to_string()
            .contains("ContainerNotFound; check that the blob endpoint")
    );
    azure
        .blobs
        .put_blob(&name, Bytes::from_static(b"\xFF\0"))
        .await
        .unwrap();
    assert_eq!(
        azure.blobs.get_blob(&name).await.unwrap().unwrap(),
        b"\xFF\0"[..]
    );
    azure.blobs.delete_blob(&name).await.unwrap();
    assert_eq!(azure.blobs.get_blob(&name).await.unwrap(), None);
}

async fn rows_round_trip_and_are_never_overwritten(azure: &Azure) {
    let tables = &azure.tables;
    let table = &"failures".parse().unwrap();
    let queue = QueueName::unique();
    let partition = &PartitionKey::parked(&queue);
    let query = async |select, from| {
        let page = tables.query_rows(table, partition, select, &from).await;
        page.unwrap().rows
    };
    assert!(query(Select::Keys(1), Cursor::FIRST).await.is_empty());
    let row = Row::new("a'b".to_owned(), "\"x\" ".repeat(16_384));
    let same_key = Row {
        text: "other".to_owned(),
        ..row.clone()
    };
    for row in [&row, &same_key] {
        tables.insert_row(table, partition, row).await.unwrap();
    }
    assert_eq!(
        query(Select::Rows(9), Cursor::FIRST).await[0].text,
        row.text
    );
    assert_eq!(query(Select::Keys(9), Cursor::at("a'b")).await[0].text, "");
    for (after, rows) in [("a'a", 1), ("a'b", 0), ("z' or RowKey gt '", 0)] {
        let page = query(Select::Rows(9), Cursor::after(after)).await;
        assert_eq!(page.len(), rows, "{after}");
    }
    for (partition, existed) in [(&PartitionKey::held(&queue), false), (partition, true)] {
        let deleted = tables.delete_row(table, partition, &row.key, None).await;
        assert_eq!(deleted.unwrap(), existed);
    }
}

async fn a_state_row_changes_only_with_its_current_etag(azure: &Azure) {
    let tables = &azure.tables;
    let table = &"state".parse().unwrap();
    let partition = &PartitionKey::state(&QueueName::unique());
    let read = async || tables.read_state(table, partition).await.unwrap();
    let write = async |text, etag| {
        let written = tables.write_state(table, partition, text, etag).await;
        written.unwrap()
    };
    assert!(read().await.is_none());
    let first = write("first", None).await.unwrap();
    assert!(write("added twice", None).await.is_none());
    let second = write("second", Some(&first.etag)).await.unwrap();
    assert!(write("stale", Some(&first.etag)).await.is_none());
    let (text, version) = read().await.unwrap();
    assert_eq!((text.as_str(), &version.etag), ("second", &second.etag));
    assert!(version.date.is_some());

    let delete = async |etag| {
        let deleted = tables.delete_row(table, partition, "state", Some(etag));
        deleted.await.unwrap()
    };
    assert!(!delete(&first.etag).await);
    assert!(delete(&second.etag).await);
    assert!(write("deleted", Some(&second.etag)).await.is_none());
}

#[tokio::test]
async fn backs_off_on_one_connection_until_the_deadline() {
    let (url, requests, connections) = server(StatusCode::SERVICE_UNAVAILABLE, "").await;
    let start = tokio::time::Instant::now();
    let error = client(&url, Credential::emulator())
        .queues
        .send(&"orders".parse().unwrap(), "x", MINUTE)
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("503") && start.elapsed() > Duration::from_secs(7),
        "{error}"
    );
    let requests = requests.lock();
    assert!(
        requests
            .iter()
            .all(|url| url == "/account/orders/messages?visibilitytimeout=60&messagettl=-1")
    );
    assert!((5..=14).contains(&requests.len()), "{}", requests.len());
    assert_eq!(connections.load(Ordering::SeqCst), 1);
}

#[tokio::test]
async fn a_2xx_write_succeeds_even_if_the_response_body_is_invalid() {
    for response in [
        "HTTP/1.1 201 Created\r\nContent-Length: 3\r\n\r\n<a>",
        "HTTP/1.1 201 Created\r\nContent-Length: 99\r\n\r\n<cut",
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let azure = client(
            &format!("http://{}", listener.local_addr().unwrap()),
            Credential::emulator(),
        );
        // The server accepts only one connection, so a retry would fail.
        tokio::spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut request = Vec::new();
            while !request.ends_with(b"</QueueMessage>") {
                stream.read_buf(&mut request).await.unwrap();
            }
            stream.write_all(response.as_bytes()).await.unwrap();
        });
        azure
            .queues
            .send(&QueueName::unique(), "x", MINUTE)
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn a_404_without_a_storage_error_code_is_an_error() {
    let (url, ..) = server(StatusCode::NOT_FOUND, "no such site").await;
    let azure = client(&url, Credential::emulator());
    let queue = QueueName::unique();
    let table = "failures".parse().unwrap();
    let blob = BlobName::new(&queue, uuid::Uuid::nil());
    let key = &PartitionKey::parked(&queue);
    let receipt = Receipt {
        message_id: "m".into(),
        pop_receipt: "r".into(),
    };
    for error in [
        azure.blobs.get_blob(&blob).await.err(),
        azure.blobs.delete_blob(&blob).await.err(),
        azure.queues.peek(&queue).await.err(),
        azure.queues.count(&queue).await.err(),
        azure.queues.delete(&queue, &receipt).await.err(),
        azure
            .tables
            .query_rows(&table, key, Select::Keys(1), &Cursor::FIRST)
            .await
            .err(),
        azure.tables.delete_row(&table, key, "a", None).await.err(),
        azure.tables.read_state(&table, key).await.err(),
    ] {
        assert!(error.unwrap().to_string().ends_with(" endpoint"));
    }
}

#[tokio::test(start_paused = true)]
async fn times_out_if_the_server_never_responds() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    let azure = client(&url, Credential::emulator());
    let start = tokio::time::Instant::now();
    let error = azure
        .queues
        .send(&QueueName::unique(), "x", MINUTE)
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("no response within 10s"),
        "{error}"
    );
    assert_eq!(start.elapsed().as_secs(), 10);

    let azure = Azure::with_long_timeouts(&account(&url, Credential::emulator()));
    let error = azure.queues.peek(&QueueName::unique()).await.unwrap_err();
    assert!(error.to_string().contains("no response within 2m30s"));
}

#[tokio::test]
async fn errors_contain_no_signature_or_payload() {
    let (forbidden, requests, _) =
        server(StatusCode::FORBIDDEN, "<Error>sig=hunter2</Error>").await;
    let (malformed, ..) = server(StatusCode::OK, "<QueueMessagesList><QueueMessage>hunter2").await;
    let closed = format!(
        "http://{}",
        std::net::TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
    );
    for (url, cause) in [
        (forbidden, "403"),
        (malformed, "not valid"),
        (closed, "refused"),
    ] {
        let error = client(&url, Credential::Sas(Secret::new("sv=1&sig=hunter2")))
            .queues
            .peek(&QueueName::unique())
            .await
            .unwrap_err();
        assert!(
            error.to_string().contains(cause) && !format!("{error:?}").contains("hunter2"),
            "{error}"
        );
    }
    assert!(requests.lock()[0].ends_with("sv=1&sig=hunter2"));
}
