//! The `Watch` call, which streams the events of a key or a prefix to a client.

use std::sync::Arc;

use asofkv_cluster::{Node, WatchSpec};
use asofkv_commands::{Author, Refusal, limits};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tonic::Status;

use crate::Gateway;
use crate::api::pb::watch_request::Keys;
use crate::api::{self, pb};
use crate::server::STOPPING;

type Sender = mpsc::Sender<Result<pb::WatchResponse, Status>>;

pub fn start(
    gateway: Arc<Gateway>,
    author: Arc<Author>,
    request: pb::WatchRequest,
    permit: OwnedSemaphorePermit,
) -> mpsc::Receiver<Result<pb::WatchResponse, Status>> {
    let (send, responses) = mpsc::channel(1);
    tokio::spawn(async move {
        let refusal = tokio::select! {
            Err(refusal) = send_events(&gateway.node, author, request, &send) => refusal,
            () = gateway.draining.cancelled() => STOPPING,
            () = send.closed() => return,
        };
        let _ = send.send(Err(super::status(refusal))).await;
        drop(permit);
    });
    responses
}

async fn send_events(
    node: &Node,
    author: Arc<Author>,
    request: pb::WatchRequest,
    send: &Sender,
) -> Result<(), Refusal> {
    let (is_prefix, name) = match request.keys {
        Some(Keys::Key(key)) => (false, key),
        Some(Keys::Prefix(prefix)) => (true, prefix),
        None => (true, Default::default()),
    };
    let (db, after) = (api::database(request.db)?, api::optional_time(&request.after)?);
    limits::check_key(&name)?;
    let mut watch =
        node.watch(WatchSpec { author, db, is_prefix, name, after, skip: request.skip }).await?;
    let mut is_first = true;
    // Capacity is reserved first, so that no page is read for a client that is not receiving.
    while let Ok(reserved) = send.reserve().await {
        let page = if std::mem::take(&mut is_first) { Vec::new() } else { watch.next().await? };
        let (events, position) = (page.into_iter().map(api::event).collect(), watch.position());
        reserved.send(Ok(pb::WatchResponse {
            events,
            through: position.after.0,
            skip: position.skip,
        }));
    }
    Ok(())
}
