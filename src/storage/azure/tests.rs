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
use crate::cli::azurite::Azurite;
use crate::net::Network;
use crate::storage::memory::Memory;
use crate::storage::{
    BlobName, BlobStorage, Cursor, Entity, Partition, QueueName, QueueStorage, Receipt, Select,
    TableStorage, Write,
};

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
    }
}

fn client(url: &str, credential: Credential) -> Azure {
    Azure::new(&account(url, credential), &TokenCaches::default())
}

async fn send(url: &str) -> crate::storage::Result<Option<Receipt>> {
    let Azure { queues, .. } = client(url, Credential::emulator());
    queues.send(&"orders".parse().unwrap(), "x", MINUTE).await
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
    let azure = Azure::new(
        &Account {
            endpoints,
            ..account(&azurite.queue, Credential::emulator())
        },
        &TokenCaches::default(),
    );

    messages_keep_their_text_and_never_expire(&azure).await;
    get_blob_returns_none_only_for_a_missing_blob(&azure).await;
    for tables in [&azure.tables as &dyn TableStorage, &Memory::default()] {
        entities_round_trip_and_are_never_overwritten(tables).await;
        an_entity_changes_only_with_its_current_etag(tables).await;
        a_batch_makes_all_of_its_writes_or_none(tables).await;
    }
}

async fn messages_keep_their_text_and_never_expire(Azure { queues, .. }: &Azure) {
    let queue = QueueName::unique();
    assert!(queues.receive(&queue, 1, MINUTE).await.unwrap().is_empty());
    assert_eq!(queues.count(&queue).await.unwrap(), 0);
    for text in [
        "  padded \t",
        " ",
        "",
        "|guards|",
        "<MessageText>&amp;</MessageText>",
        "a\rb",
        "Zoë 🚀",
    ] {
        queues.send(&queue, text, Duration::ZERO).await.unwrap();
        let (message, first) = queues
            .receive(&queue, 32, MINUTE)
            .await
            .unwrap()
            .pop()
            .unwrap();
        assert_eq!((message.text.as_str(), message.expires_at), (text, None));

        let second = queues
            .update(&queue, &first, None, Duration::ZERO)
            .await
            .unwrap()
            .unwrap();
        assert_eq!(queues.peek(&queue).await.unwrap()[0].text, text);
        assert!(
            queues
                .update(&queue, &first, None, MINUTE)
                .await
                .unwrap()
                .is_none()
        );
        assert!(!queues.delete(&queue, &first).await.unwrap());
        assert!(queues.delete(&queue, &second).await.unwrap());
    }
    queues
        .send(&queue, "later", crate::storage::MAX_VISIBILITY_TIMEOUT)
        .await
        .unwrap();
    assert_eq!(queues.peek(&queue).await.unwrap().len(), 0);
    assert_eq!(queues.count(&queue).await.unwrap(), 1);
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

fn partition(table: &str) -> Partition {
    Partition::new(&table.parse().unwrap(), &QueueName::unique(), None)
}

async fn entities_round_trip_and_are_never_overwritten(tables: &dyn TableStorage) {
    let (other, partition) = (&partition("failures"), &partition("failures"));
    let query = async |select, from| tables.query(partition, select, &from).await.unwrap().0;
    assert!(query(Select::Keys(1), Cursor::FIRST).await.is_empty());
    let first = Entity::new("a'b").with("Text", &"\"x\" ".repeat(7_500));
    for (entity, wins) in [(&first, true), (&Entity::new("a'b"), false)] {
        let written = tables.write(partition, Write::Insert(entity)).await;
        assert_eq!(written.unwrap().is_some(), wins);
    }
    let (read, _) = tables.get(partition, "a'b").await.unwrap().unwrap();
    assert_eq!(read.properties, first.properties);
    assert_eq!(query(Select::Rows(9), Cursor::FIRST).await, [read]);
    assert_eq!(
        query(Select::Keys(9), Cursor::at("a'b")).await,
        [Entity::new("a'b")]
    );
    for (range, count) in [
        (Cursor::after("a'a").before("a'c"), 1),
        (Cursor::after("a'b"), 0),
        (Cursor::FIRST.before("a'b"), 0),
        (Cursor::after("z' or RowKey gt '"), 0),
    ] {
        assert_eq!(
            query(Select::Rows(9), range.clone()).await.len(),
            count,
            "{range:?}"
        );
    }
    for (partition, existed) in [(other, false), (partition, true)] {
        let deleted = tables.write(partition, Write::Delete("a'b", None)).await;
        assert_eq!(deleted.unwrap().is_some(), existed);
    }
}

async fn an_entity_changes_only_with_its_current_etag(tables: &dyn TableStorage) {
    let partition = &partition("state");
    let write = async |write: Write<'_>| tables.write(partition, write).await.unwrap();
    let [a, b, c] = &["A", "B", "C"].map(|name| Entity::new("k").with(name, "text"));
    assert!(tables.get(partition, "k").await.unwrap().is_none());
    let first = &write(Write::Insert(a)).await.unwrap().etag.unwrap();
    let second = &write(Write::Replace(b, first)).await.unwrap().etag.unwrap();
    let third = &write(Write::Merge(c, second)).await.unwrap().etag.unwrap();
    for stale in [
        Write::Replace(a, first),
        Write::Merge(a, second),
        Write::Delete("k", Some(first)),
    ] {
        assert!(write(stale).await.is_none(), "{stale:?}");
    }
    let (entity, version) = tables.get(partition, "k").await.unwrap().unwrap();
    assert!(entity.properties.keys().eq(["B", "C"]));
    assert!(version.etag.as_ref() == Some(third) && version.date.is_some());
    assert!(write(Write::Delete("k", Some(third))).await.is_some());
    assert!(write(Write::Replace(a, third)).await.is_none());
}

async fn a_batch_makes_all_of_its_writes_or_none(tables: &dyn TableStorage) {
    let partition = &partition("batches");
    let batch = async |writes: &[Write<'_>]| tables.batch(partition, writes).await.unwrap();
    let read = async || {
        tables
            .query(partition, Select::Rows(9), &Cursor::FIRST)
            .await
            .unwrap()
            .0
    };
    let [a, b, c] = &["a", "b", "c"].map(|key| Entity::new(key).with("Text", "é\r\n"));
    assert!(batch(&[Write::Insert(a), Write::Insert(b)]).await);
    let before = read().await;
    let etag = before[0].etag.as_ref().unwrap();
    for lost in [
        Write::Insert(b),
        Write::Delete("d", None),
        Write::Replace(b, etag),
    ] {
        assert!(!batch(&[Write::Insert(c), lost]).await, "{lost:?}");
        assert_eq!(read().await, before);
    }
    let merged = &Entity::new("a").with("More", "text");
    assert!(batch(&[Write::Merge(merged, etag), Write::Insert(c)]).await);
    assert_eq!(
        read().await[0].properties,
        a.clone().with("More", "text").properties
    );
    assert!(batch(&["a", "b", "c"].map(|key| Write::Delete(key, None))).await);
    assert_eq!(read().await, []);
}

#[tokio::test]
async fn backs_off_on_one_connection_until_the_deadline() {
    let (url, requests, connections) = server(StatusCode::SERVICE_UNAVAILABLE, "").await;
    let start = tokio::time::Instant::now();
    let error = send(&url).await.unwrap_err();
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
        let url = format!("http://{}", listener.local_addr().unwrap());
        // The server accepts only one connection, so a retry would fail.
        tokio::spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut request = Vec::new();
            while !request.ends_with(b"</QueueMessage>") {
                stream.read_buf(&mut request).await.unwrap();
            }
            stream.write_all(response.as_bytes()).await.unwrap();
        });
        send(&url).await.unwrap();
    }
}

#[tokio::test]
async fn only_an_existing_entity_makes_an_insert_lose() {
    let insert = async |status| {
        let Azure { tables, .. } = client(&server(status, "").await.0, Credential::emulator());
        let (partition, entity) = (partition("failures"), Entity::new("a"));
        let written = tables.write(&partition, Write::Insert(&entity)).await;
        written.ok().map(|version| version.is_some())
    };
    assert_eq!(insert(StatusCode::NO_CONTENT).await, Some(true));
    assert_eq!(insert(StatusCode::PRECONDITION_FAILED).await, None);
    assert_eq!(insert(StatusCode::CONFLICT).await, None);
}

#[tokio::test]
async fn a_404_without_a_storage_error_code_is_an_error() {
    let (url, ..) = server(StatusCode::NOT_FOUND, "no such site").await;
    let azure = client(&url, Credential::emulator());
    let queue = QueueName::unique();
    let blob = BlobName::new(&queue, uuid::Uuid::nil());
    let (tables, key) = (&azure.tables, &partition("failures"));
    let delete = Write::Delete("a", None);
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
        tables
            .query(key, Select::Keys(1), &Cursor::FIRST)
            .await
            .err(),
        tables.get(key, "a").await.err(),
        tables.write(key, delete).await.err(),
        tables.batch(key, &[delete]).await.err(),
    ] {
        assert!(error.unwrap().to_string().ends_with(" endpoint"));
    }
}

#[tokio::test(start_paused = true)]
async fn times_out_if_the_server_never_responds() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    let start = tokio::time::Instant::now();
    let error = send(&url).await.unwrap_err();
    assert!(
        error.to_string().contains("no response within 10s"),
        "{error}"
    );
    assert_eq!(start.elapsed().as_secs(), 10);

    let azure = Azure::with_long_timeouts(
        &account(&url, Credential::emulator()),
        &TokenCaches::default(),
    );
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
