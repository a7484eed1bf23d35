//! Converts a node's status and the pieces of a backup into the API's messages.

use asofkv_cluster::backup::Piece;
use asofkv_cluster::{MemberStatus, Status};

use crate::api::pb;

pub fn status(status: Status) -> pb::StatusResponse {
    let member = |MemberStatus { id, name, address, is_voter, applied_index, .. }| {
        pb::status_response::Member {
            id: format!("{id:016x}"),
            name,
            peer_address: address,
            is_voter,
            applied_index,
        }
    };
    pb::StatusResponse {
        name: status.name,
        cluster_id: status.cluster_id.map_or(String::new(), |id| format!("{id:016x}")),
        role: status.role.name().to_owned(),
        leader: status.leader.unwrap_or_default(),
        members: status.members.into_iter().map(member).collect(),
        term: status.term,
        applied_index: status.applied_index,
        log_time: status.log_time.0,
        watermark: status.versions.watermark.0,
        keys: status.keys.iter().map(|(_, alive, _)| *alive as u64).sum(),
        ram_versions: status.versions.ram_versions,
        disk_versions: status.versions.disk_versions,
        archived_versions: status.versions.archived_versions,
        ram_bytes: status.versions.ram_bytes,
        disk_bytes: status.versions.disk_bytes,
        archived_bytes: status.versions.archived_bytes,
    }
}

pub fn backup_piece(piece: Piece) -> pb::BackupResponse {
    match piece {
        Piece::Start { time, estimated_bytes } => {
            pb::BackupResponse { timestamp: time.0, estimated_bytes, ..Default::default() }
        }
        Piece::Data(data) => pb::BackupResponse { data, ..Default::default() },
    }
}
