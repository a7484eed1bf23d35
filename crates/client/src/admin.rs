//! The calls about the cluster itself, which go to one node and not through the session.

use asofkv_proto::api as pb;
use asofkv_proto::api::asof_kv_client::AsofKvClient;
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Response, Streaming};

use crate::endpoints::Node;
use crate::{Client, Error, Result, Status, Timestamp};

/// The bytes of a backup file, as they arrive.
pub struct Backup {
    /// It has every version up to this log time.
    pub timestamp: Timestamp,
    /// A rough guess, for showing progress.
    pub estimated_bytes: u64,
    node: Node,
    pieces: Streaming<pb::BackupResponse>,
}

impl Backup {
    /// `None` once the file is whole. After an error, start another backup.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let piece = self.pieces.message().await.map_err(|status| self.node.error(&status))?;
        Ok(piece.map(|piece| piece.data))
    }
}

/// Reads what each member stores, through one node.
pub struct Auditor {
    /// What that node says of the cluster.
    pub status: Status,
    client: Client,
    node: Node,
}

impl Auditor {
    /// The hashes of a member's versions up to a time, in every database. The first cursor is empty.
    pub async fn page(
        &self,
        member: &str,
        prefix: &[u8],
        Timestamp(timestamp): Timestamp,
        cursor: Bytes,
    ) -> Result<pb::AuditPage> {
        let (member, prefix) = (member.to_owned(), Bytes::copy_from_slice(prefix));
        let request =
            self.client.endpoints.request(pb::AuditRequest { member, prefix, timestamp, cursor });
        self.client.ask(&self.node, |mut node| async move { node.audit(request).await }).await
    }

    /// Raises the cluster's alert for differences that the caller has found in the pages.
    pub async fn report_findings(&self, prefix: &[u8], count: u32) -> Result<()> {
        let findings = pb::AuditFindings { prefix: Bytes::copy_from_slice(prefix), count };
        let (request, mut node) =
            (self.client.endpoints.request(findings), self.node.cluster_client());
        self.client
            .ask(&self.node, |_| async move { node.report_audit_findings(request).await })
            .await
            .map(drop)
    }
}

impl Client {
    /// For an audit, through the endpoint that is furthest.
    pub async fn auditor(&self) -> Result<Auditor> {
        let node = self.best_informed(None).await?.clone();
        let status = self.status_of(&node).await?;
        Ok(Auditor { status, client: self.clone(), node })
    }

    pub(crate) async fn status_of(&self, node: &Node) -> Result<Status> {
        let request = self.endpoints.request(pb::Empty {});
        self.ask(node, |mut node| async move { node.status(request).await }).await
    }

    /// What each endpoint says of itself, in their order. It needs no quorum.
    pub async fn status(&self) -> Vec<Result<Status>> {
        join_all(self.endpoints.nodes.iter().map(|node| self.status_of(node))).await
    }

    /// Removes a member for good, unless the rest would have no quorum. The node then stops.
    pub async fn remove_member(&self, name_or_id: &str) -> Result<()> {
        let member =
            self.endpoints.request(pb::MemberRequest { name_or_id: name_or_id.to_owned() });
        let node = self.best_informed(Some(name_or_id)).await?;
        let removed = self.ask(node, |mut node| async move { node.remove_member(member).await });
        removed.await.map(drop).map_err(unless_refused)
    }

    /// Hands leadership to this member, or else to the fittest. Returns the new leader's name.
    pub async fn transfer_leader(&self, name_or_id: Option<&str>) -> Result<String> {
        let name_or_id = name_or_id.unwrap_or_default().to_owned();
        let member = self.endpoints.request(pb::MemberRequest { name_or_id });
        let node = self.best_informed(None).await?;
        let moved = self.ask(node, |mut node| async move { node.transfer_leader(member).await });
        moved.await.map(|response| response.leader).map_err(unless_refused)
    }

    /// A copy of the whole cluster's data, with every write that has been acknowledged.
    pub async fn backup(&self) -> Result<Backup> {
        self.start_backup(false).await
    }

    /// Like [`Client::backup`], but with no quorum it copies what the furthest endpoint has
    /// applied, which may lack acknowledged writes.
    pub async fn backup_without_quorum(&self) -> Result<Backup> {
        self.start_backup(true).await
    }

    async fn start_backup(&self, without_quorum: bool) -> Result<Backup> {
        let request = self.endpoints.request(pb::BackupRequest { without_quorum });
        let node = self.best_informed(None).await?;
        let mut pieces =
            self.ask(node, |mut node| async move { node.backup(request).await }).await?;
        let first = pieces.message().await.map_err(|status| node.error(&status))?;
        let first = first.ok_or_else(|| node.failed("it ended the backup"))?;
        let (timestamp, estimated_bytes) = (Timestamp(first.timestamp), first.estimated_bytes);
        Ok(Backup { timestamp, estimated_bytes, node: node.clone(), pieces })
    }

    /// The endpoint that has applied the most. The member to `avoid` comes last.
    pub(crate) async fn best_informed(&self, avoid: Option<&str>) -> Result<&Node> {
        let answers = self.endpoints.nodes.iter().zip(self.status().await);
        let rank = |(_, answer): &(_, Result<Status>)| match answer {
            Ok(status) => (2 + u8::from(Some(&*status.name) != avoid), status.applied_index),
            // An admin need not have the right to ask for the status.
            Err(error) => (u8::from(matches!(error, Error::Denied(_))), 0),
        };
        match answers.max_by_key(rank).ok_or_else(Error::unexpected)? {
            (node, Ok(_) | Err(Error::Denied(_))) => Ok(node),
            (_, Err(error)) => Err(error),
        }
    }

    async fn ask<T, F>(
        &self,
        node: &Node,
        call: impl FnOnce(AsofKvClient<Channel>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = std::result::Result<Response<T>, tonic::Status>>,
    {
        let answer = timeout(self.timeout, call(node.client())).await;
        let answer = answer.map_err(|_| node.failed("it does not answer"))?;
        answer.map(Response::into_inner).map_err(|status| node.error(&status))
    }
}

/// A change that got no answer may have been made.
pub(crate) fn unless_refused(error: Error) -> Error {
    match error {
        Error::Unavailable(cause) if !cause.starts_with("CLUSTERDOWN") => Error::Uncertain(cause),
        error => error,
    }
}
