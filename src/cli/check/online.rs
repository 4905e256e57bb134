//! Tests each Storage permission and each step's token, without changing a real message or running a step.

use std::sync::Arc;

use futures::future::{FutureExt, LocalBoxFuture, join_all};

use super::CheckResult;
use crate::auth::{TokenCache, TokenCaches, WhenFailing};
use crate::config::{Config, QueueFunction};
use crate::step::Steps;
use crate::step::http::HttpTarget;
use crate::storage::azure::Azure;
use crate::storage::{CONTAINER, Result};

/// Tests every enabled queue function. It skips a connection that cannot be resolved, because the
/// offline check reports that.
pub(super) async fn check(config: &Config, steps: &Steps) -> Vec<CheckResult> {
    let tokens = TokenCaches::default();
    let mut checks = Vec::new();
    for function in config.enabled() {
        if let Ok(account) = config.account(function) {
            let azure = Azure::new(&account, &tokens);
            checks.push(async move { check_function(function, &azure).await }.boxed_local());
        }
        if steps.get(&function.name).is_none()
            && let Ok(Some(HttpTarget {
                auth: Some(auth), ..
            })) = config.http_target(function)
            && auth.grant.has_source()
        {
            checks.push(
                check_token(function, tokens.get(&auth))
                    .map(|it| vec![it])
                    .boxed_local(),
            );
        }
    }
    join_all(checks).await.into_iter().flatten().collect()
}

/// Gets a token as the step would, but does not call the API with it.
async fn check_token(function: &QueueFunction, tokens: Arc<TokenCache>) -> CheckResult {
    let name = &function.name;
    match tokens.token(WhenFailing::Pause).await {
        Ok(_) => CheckResult::Passed(format!("{name}: the step's token")),
        Err(error) => CheckResult::Failed(format!("{name}: {}", error.message)),
    }
}

async fn check_function(function: &QueueFunction, azure: &Azure) -> Vec<CheckResult> {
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
    let poison_table = queues.poison_table.iter();
    let poison_table = poison_table.filter(|_| queues.poison_table != queues.state_table);
    for table in queues.state_table.iter().chain(poison_table) {
        probes.push((
            format!("table {table}"),
            azure.probe_table(table).boxed_local(),
        ));
    }
    let label = &format!("{} ({})", function.name, function.connection);
    let results = probes.into_iter().map(|(resource, probe)| async move {
        match probe.await {
            Ok(()) => CheckResult::Passed(format!("{label}: {resource}")),
            Err(error) => CheckResult::Failed(format!("{label}: {error}")),
        }
    });
    join_all(results).await
}
