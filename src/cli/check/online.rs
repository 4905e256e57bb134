//! Each connection and permission. No real message is disturbed, and no step is run.

use futures::future::{FutureExt, LocalBoxFuture, join_all};

use crate::config::{Config, QueueFunction};
use crate::storage::azure::Azure;
use crate::storage::{CONTAINER, Result};

/// What works, and what does not. Connections that cannot be resolved are offline faults.
pub(super) async fn check(config: &Config) -> Vec<Result<String, String>> {
    let reachable = config
        .enabled()
        .filter_map(|function| Some((function, Azure::new(&config.account(function).ok()?))));
    let checks =
        reachable.map(|(function, azure)| async move { check_function(function, &azure).await });
    join_all(checks).await.concat()
}

async fn check_function(function: &QueueFunction, azure: &Azure) -> Vec<Result<String, String>> {
    let queues = &function.queues;
    let source = async {
        azure.probe_read(&queues.source).await?;
        azure.probe_queues().await
    };
    let mut probes: Vec<(String, LocalBoxFuture<'_, Result<()>>)> =
        vec![(format!("queue {}", queues.source), source.boxed_local())];
    for queue in queues.all_poison().into_iter().chain(queues.result.clone()) {
        probes.push((
            format!("queue {queue}"),
            async move { azure.probe_read(&queue).await }.boxed_local(),
        ));
    }
    probes.push((
        format!("container {CONTAINER}"),
        azure.probe_blobs(&queues.source).boxed_local(),
    ));
    if let Some(table) = &queues.poison_table {
        probes.push((
            format!("table {table}"),
            azure.probe_table(table).boxed_local(),
        ));
    }
    let place = &format!("{} ({})", function.name, function.connection);
    let findings = probes.into_iter().map(|(what, probe)| async move {
        probe
            .await
            .map(|()| format!("{place}: {what}"))
            .map_err(|error| format!("{place}: {error}"))
    });
    join_all(findings).await
}
