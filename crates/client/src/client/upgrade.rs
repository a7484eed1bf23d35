//! The calls for a rolling upgrade: asking which release each member runs, and finalizing.

use asofkv_proto::current as pb;
use asofkv_proto::current::cluster_description::{Build, Member};
use futures_util::future::join_all;
use tokio::time::timeout;
use tonic::Code;

use super::admin::uncertain_unless_refused;
use crate::endpoints::Node;
use crate::{Client, ClusterDescription, Error, Result, Status};

/// The only release that lacks the gRPC service `Cluster`, which these calls use.
const FIRST_RELEASE: &str = "0.1.0";

impl Client {
    /// Returns what each endpoint knows about the members' releases, in the order of the endpoints.
    /// It needs no quorum. A node of release 0.1.0 knows only its own release.
    pub async fn describe(&self) -> Vec<Result<ClusterDescription>> {
        join_all(self.endpoints.nodes.iter().map(|node| self.description_by(node))).await
    }

    /// Raises the cluster version, after which no node can go back to an earlier release. While any
    /// member is down or too old, the call fails with an error that names it. The call is
    /// idempotent.
    pub async fn finalize_upgrade(&self) -> Result<ClusterDescription> {
        let node = self.most_up_to_date(None).await?;
        let mut client = node.cluster_client();
        let call = client.finalize_upgrade(self.endpoints.request(pb::Empty {}));
        match timeout(self.timeout, call).await {
            Ok(Ok(response)) => Ok(response.into_inner()),
            Ok(Err(status)) if status.code() == Code::Unimplemented => {
                let name = self.status_of(node).await?.name;
                Err(Error::Invalid(format!(
                    "ERR the upgrade cannot be finalized: {name} runs release {FIRST_RELEASE}, so upgrade it"
                )))
            }
            Ok(Err(status)) => Err(uncertain_unless_refused(node.error(&status))),
            Err(_) => Err(uncertain_unless_refused(node.failed("it does not answer"))),
        }
    }

    /// Fails unless some endpoint knows that the upgrade from release 0.1.0 has been finalized.
    pub(super) async fn require_cluster_version_2(&self, what: &str) -> Result<()> {
        let described = self.describe().await;
        match described.iter().flatten().map(|it| it.cluster_version).max() {
            Some(2..) => Ok(()),
            Some(_) => Err(Error::Invalid(format!(
                "ERR {what} needs cluster version 2; finalize the upgrade"
            ))),
            None => described.into_iter().try_for_each(|failed| failed.map(drop)),
        }
    }

    async fn description_by(&self, node: &Node) -> Result<ClusterDescription> {
        let mut client = node.cluster_client();
        let call = client.describe(self.endpoints.request(pb::Empty {}));
        match timeout(self.timeout, call).await.map_err(|_| node.failed("it does not answer"))? {
            Ok(response) => Ok(response.into_inner()),
            Err(status) if status.code() == Code::Unimplemented => {
                self.status_of(node).await.map(describe_first_release)
            }
            Err(status) => Err(node.error(&status)),
        }
    }
}

fn describe_first_release(status: Status) -> ClusterDescription {
    let release = FIRST_RELEASE.to_owned();
    let build = Build { release, highest_cluster_version: 1, supported_features: Vec::new() };
    let members = status.members.into_iter().map(|member| Member {
        build: (member.name == status.name).then(|| build.clone()),
        id: member.id,
        name: member.name,
    });
    ClusterDescription {
        members: members.collect(),
        name: status.name,
        build: Some(build),
        cluster_version: 1,
        required_features: Vec::new(),
        can_roll_back: true,
        data_status: "ok".to_owned(),
    }
}
