//! The gRPC service `Cluster`: the members' releases, finalizing an upgrade, and audit alerts.

use std::sync::Arc;

use asofkv_cluster::{Build, MemberStatus, own_build};
use tonic::{Request, Response, Status};

use super::authentication::permitted;
use super::status;
use crate::Gateway;
use crate::api::pb::cluster_server::Cluster;
use crate::api::pb::{self, cluster_description};
use crate::server::login::Right;

type Description = Result<Response<pb::ClusterDescription>, Status>;

pub struct ClusterService(pub Arc<Gateway>);

#[tonic::async_trait]
impl Cluster for ClusterService {
    async fn describe(&self, request: Request<pb::Empty>) -> Description {
        permitted(&self.0, Right::Inspect, request).await?;
        self.description().await
    }

    async fn finalize_upgrade(&self, request: Request<pb::Empty>) -> Description {
        permitted(&self.0, Right::Administer, request).await?;
        self.0.node.finalize_upgrade().await.map_err(status)?;
        self.description().await
    }

    async fn report_audit_findings(
        &self,
        request: Request<pb::AuditFindings>,
    ) -> Result<Response<pb::Empty>, Status> {
        let right = Right::Audit(request.get_ref().prefix.clone());
        self.0.node.note_audit_findings(permitted(&self.0, right, request).await?.count);
        Ok(Response::new(pb::Empty {}))
    }
}

impl ClusterService {
    async fn description(&self) -> Description {
        let status = self.0.node.status().await;
        let status = status.map_err(|error| Status::internal(error.to_string()))?;
        Ok(Response::new(pb::ClusterDescription {
            name: status.name,
            build: Some(build(own_build())),
            members: status.members.into_iter().map(member).collect(),
            cluster_version: status.required_features.cluster_version(),
            required_features: status.required_features.names(),
            can_roll_back: status.can_roll_back,
            data_status: status.data.name().to_owned(),
        }))
    }
}

fn member(status: MemberStatus) -> cluster_description::Member {
    cluster_description::Member {
        id: format!("{:016x}", status.id),
        name: status.name,
        build: status.build.map(build),
    }
}

fn build(build: Build) -> cluster_description::Build {
    let Build { release, highest_cluster_version, supported_features } = build;
    cluster_description::Build { release, highest_cluster_version, supported_features }
}
