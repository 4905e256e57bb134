//! Writes a message to the poison store, and sends its result.

use super::decide::stop_waiting;
use super::{Disposition, Report, result, with_storage_timeout};
use crate::envelope::{Envelope, Reason};
use crate::messages::MessageStore;
use crate::system::System;

/// Parks a message that is already marked as parked, and then sends its result. Also returns
/// whether the first of the two succeeded.
pub(super) async fn park(
    store: &MessageStore,
    system: &System,
    copy: Envelope,
    reason: Reason,
    sends_result: bool,
) -> (Report, bool) {
    let mut is_stored = false;
    let calls = async {
        let unique = system.uuid().to_string();
        let parked_at = copy.header.parked.as_ref().map(|parked| parked.at);
        store
            .park(&copy, parked_at.unwrap_or_default(), &unique)
            .await?;
        is_stored = true;
        if !sends_result {
            return Ok(());
        }
        result::send_parked(store, &copy.header, reason).await
    };
    let disposition = with_storage_timeout(calls)
        .await
        .map(|()| Disposition::Parked(reason));
    let report = Report::new(&copy.header, Some(copy.header.kind()), disposition);
    (report, is_stored)
}

/// Does what [`park`] does, for a message that is held or is waiting for a retry.
pub(crate) async fn park_waiting(
    store: &MessageStore,
    system: &System,
    mut envelope: Envelope,
    reason: Reason,
    kind: &str,
) -> (Report, bool) {
    let (queue, now) = (&store.queues().source, system.now());
    let reason = stop_waiting(&mut envelope.header, reason, kind, queue, now);
    park(store, system, envelope, reason, true).await
}
