//! Administrative calls: status, membership, leadership, backups and audits.
//!
//! Each goes directly to one node. They bypass the session, so they are not retried.

use asofkv_proto::current as pb;
use asofkv_proto::current::asof_kv_client::AsofKvClient;
use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Response, Streaming};

use crate::endpoints::Node;
use crate::{AuditPage, Client, Error, Result, Status, Timestamp};

/// A backup file that is being streamed from a node.
pub struct Backup {
    /// The backup contains every version up to this log time.
    pub timestamp: Timestamp,
    /// A rough estimate of the file's size, for showing progress.
    pub estimated_bytes: u64,
    node: Node,
    pieces: Streaming<pb::BackupResponse>,
}

impl Backup {
    /// Returns the next chunk, or `None` once the file is complete. A backup cannot be resumed:
    /// after an error, start another.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let piece = self.pieces.message().await.map_err(|status| self.node.error(&status))?;
        Ok(piece.map(|piece| piece.data))
    }
}

/// Reads the hashes of what each member stores. All its calls go through one node.
pub struct Auditor {
    /// The cluster's status, as reported by the node that the calls go through.
    pub status: Status,
    client: Client,
    node: Node,
}

impl Auditor {
    /// Returns one page of the hashes of a member's versions, up to a time and across all
    /// databases. Pass an empty cursor for the first page.
    pub async fn page(
        &self,
        member: &str,
        prefix: &[u8],
        Timestamp(timestamp): Timestamp,
        cursor: Bytes,
    ) -> Result<AuditPage> {
        let page = self.detailed_page(member, prefix, Timestamp(timestamp), cursor).await?;
        Ok(asofkv_proto::convert(&page))
    }

    /// Like [`Auditor::page`], and also says which versions could not be checked, because they were
    /// erased or sampled.
    pub async fn detailed_page(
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
    /// Starts an audit through the endpoint that has applied the most log entries.
    pub async fn auditor(&self) -> Result<Auditor> {
        let node = self.most_up_to_date(None).await?.clone();
        let status = self.status_of(&node).await?;
        Ok(Auditor { status, client: self.clone(), node })
    }

    pub(crate) async fn status_of(&self, node: &Node) -> Result<Status> {
        let request = self.endpoints.request(pb::Empty {});
        self.ask(node, |mut node| async move { node.status(request).await }).await
    }

    /// Returns each endpoint's status, in the order of the endpoints. It needs no quorum.
    pub async fn status(&self) -> Vec<Result<Status>> {
        join_all(self.endpoints.nodes.iter().map(|node| self.status_of(node))).await
    }

    /// Removes a member permanently, and the removed node stops. The call is refused if the
    /// remaining members would have no quorum.
    pub async fn remove_member(&self, name_or_id: &str) -> Result<()> {
        let member =
            self.endpoints.request(pb::MemberRequest { name_or_id: name_or_id.to_owned() });
        let node = self.most_up_to_date(Some(name_or_id)).await?;
        let removed = self.ask(node, |mut node| async move { node.remove_member(member).await });
        removed.await.map(drop).map_err(uncertain_unless_refused)
    }

    /// Transfers leadership to the given member or, with `None`, to the healthy voter that has
    /// applied the most log entries. Returns the new leader's name.
    pub async fn transfer_leader(&self, name_or_id: Option<&str>) -> Result<String> {
        let name_or_id = name_or_id.unwrap_or_default().to_owned();
        let member = self.endpoints.request(pb::MemberRequest { name_or_id });
        let node = self.most_up_to_date(None).await?;
        let moved = self.ask(node, |mut node| async move { node.transfer_leader(member).await });
        moved.await.map(|response| response.leader).map_err(uncertain_unless_refused)
    }

    /// Starts a backup of the whole cluster's data, which includes every acknowledged write.
    pub async fn backup(&self) -> Result<Backup> {
        self.start_backup(false).await
    }

    /// Like [`Client::backup`], but works without a quorum. It then copies what the most up-to-date
    /// endpoint has applied, which may lack acknowledged writes.
    pub async fn backup_without_quorum(&self) -> Result<Backup> {
        self.start_backup(true).await
    }

    async fn start_backup(&self, without_quorum: bool) -> Result<Backup> {
        let request = self.endpoints.request(pb::BackupRequest { without_quorum });
        let node = self.most_up_to_date(None).await?;
        let mut pieces =
            self.ask(node, |mut node| async move { node.backup(request).await }).await?;
        let first = pieces.message().await.map_err(|status| node.error(&status))?;
        let first = first.ok_or_else(|| node.failed("it ended the backup"))?;
        let (timestamp, estimated_bytes) = (Timestamp(first.timestamp), first.estimated_bytes);
        Ok(Backup { timestamp, estimated_bytes, node: node.clone(), pieces })
    }

    /// Returns the endpoint that has applied the most log entries. The member to `avoid` is chosen
    /// only if no other reports its status.
    pub(crate) async fn most_up_to_date(&self, avoid: Option<&str>) -> Result<&Node> {
        let answers = self.endpoints.nodes.iter().zip(self.status().await);
        let rank = |(_, answer): &(_, Result<Status>)| match answer {
            Ok(status) => (2 + u8::from(Some(&*status.name) != avoid), status.applied_index),
            // A user may be allowed to change the cluster, but not to read its status.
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

/// Marks a failed change as uncertain, unless the node refused it with `CLUSTERDOWN`. A change that
/// got no answer may have been made.
pub(crate) fn uncertain_unless_refused(error: Error) -> Error {
    match error {
        Error::Unavailable(cause) if !cause.starts_with("CLUSTERDOWN") => Error::Uncertain(cause),
        error => error,
    }
}
