//! The administrative subcommands: `config`, `hold`, `status`, `member` and `leader`.

use anyhow::{Context, Result, ensure};
use asofkv_client::{Client, Timestamp};

use super::flags::{Config, Hold, Leader, Member};
use super::keys::raw;
use super::output::{Cell, Output, deadline, escape};
use super::upgrade::{describe, release};

pub async fn config(client: &Client, request: Config, output: &mut Output) -> Result<()> {
    match request {
        Config::Get { pattern } => {
            let settings = client.settings(raw(pattern)).await?;
            ensure!(!settings.is_empty(), "no setting matches; `asofkv config get` lists them all");
            let row =
                |(name, value)| vec![("name", Cell::bytes(name)), ("value", Cell::Text(value))];
            Ok(settings.into_iter().try_for_each(|setting| output.row(row(setting)))?)
        }
        Config::Set { name, value } => {
            let name = raw(name);
            client.configure(&name, &value).await?;
            Ok(output
                .result(vec![("name", Cell::Bytes(name)), ("value", Cell::Text(value))], "OK")?)
        }
    }
}

pub async fn hold(client: &Client, request: Hold, output: &mut Output) -> Result<()> {
    let name = match request {
        Hold::Add { name, at, prefix, lasts } => {
            let name = raw(name);
            client.hold(&name, &*at, prefix.map(raw).unwrap_or_default(), lasts).await?;
            name
        }
        Hold::Release { name } => {
            let name = raw(name);
            ensure!(
                client.release(&name).await?,
                "there is no hold '{}'; `asofkv hold list` names them",
                escape(&name)
            );
            name
        }
        Hold::List => {
            for hold in client.holds().await? {
                let row = [
                    ("name", Cell::bytes(&hold.name)),
                    ("prefix", Cell::bytes(&hold.prefix)),
                    ("time", Cell::time(hold.timestamp)),
                    ("_timestamp", Cell::timestamp(hold.timestamp)),
                ];
                output.row(row.into_iter().chain(deadline(hold.expires_at_unix_ms)).collect())?;
            }
            return Ok(());
        }
    };
    Ok(output.result(vec![("name", Cell::Bytes(name))], "OK")?)
}

/// Prints the status of each node that answers. Fails if any node does not answer, or if none knows
/// of a leader.
pub async fn status(client: &Client, output: &mut Output) -> Result<()> {
    let (statuses, descriptions) = tokio::join!(client.status(), client.describe());
    for (status, description) in statuses.iter().zip(descriptions) {
        let (Ok(status), description) = (status, description.ok()) else { continue };
        let version = description.as_ref().map(|it| Cell::Number(it.cluster_version.into()));
        let data = description.as_ref().map(|it| Cell::Text(it.data_status.clone()));
        let voters = status.members.iter().filter(|member| member.is_voter).count();
        output.row(vec![
            ("name", Cell::Text(status.name.clone())),
            ("role", Cell::Text(status.role.clone())),
            (
                "leader",
                if status.leader.is_empty() {
                    Cell::Missing
                } else {
                    Cell::Text(status.leader.clone())
                },
            ),
            ("voters", Cell::Number(voters as u64)),
            ("term", Cell::Number(status.term)),
            ("applied_index", Cell::Number(status.applied_index)),
            ("keys", Cell::Number(status.keys)),
            ("ram_versions", Cell::Number(status.ram_versions)),
            ("disk_versions", Cell::Number(status.disk_versions)),
            ("archived_versions", Cell::Number(status.archived_versions)),
            ("_ram_bytes", Cell::Number(status.ram_bytes)),
            ("_disk_bytes", Cell::Number(status.disk_bytes)),
            ("_archived_bytes", Cell::Number(status.archived_bytes)),
            ("watermark", Cell::time(Timestamp(status.watermark))),
            ("release", release(description.and_then(|it| it.build).as_ref())),
            ("cluster_version", version.unwrap_or(Cell::Missing)),
            ("data", data.unwrap_or(Cell::Missing)),
        ])?;
    }
    let has_leader = statuses.iter().flatten().any(|status| !status.leader.is_empty());
    statuses.into_iter().try_for_each(|status| status.map(drop))?;
    ensure!(has_leader, "no node knows of a leader; start the nodes that are down");
    Ok(())
}

pub async fn member(client: &Client, request: Member, output: &mut Output) -> Result<()> {
    match request {
        Member::List => list_members(client, output).await,
        Member::Remove { member } => {
            client.remove_member(&member).await?;
            let line = format!("{} has been removed", escape(member.as_bytes()));
            Ok(output.result(vec![("removed", Cell::Text(member))], &line)?)
        }
    }
}

/// Lists the members as the most up-to-date endpoint knows them. It needs no quorum.
async fn list_members(client: &Client, output: &mut Output) -> Result<()> {
    let (answers, description) = tokio::join!(client.status(), describe(client));
    let furthest = answers.into_iter().max_by_key(|answer| {
        answer
            .as_ref()
            .ok()
            .map(|status| (status.term, status.role == "leader", status.applied_index))
    });
    let mut status = furthest.context("there are no endpoints")??;
    ensure!(
        !status.members.is_empty(),
        "{} is in no cluster yet; its log says what it waits for",
        escape(status.name.as_bytes())
    );
    status.members.sort_by(|one, other| one.name.cmp(&other.name));
    let description = description?;
    for member in status.members {
        let described = description.members.iter().find(|it| it.id == member.id);
        let role = match member.is_voter {
            true if member.name == status.leader => "leader",
            true => "follower",
            false => "learner",
        };
        output.row(vec![
            ("name", Cell::Text(member.name)),
            ("id", Cell::Text(member.id)),
            ("role", Cell::Text(role.to_owned())),
            ("address", Cell::Text(member.peer_address)),
            ("up", Cell::Flag(member.applied_index.is_some())),
            ("applied_index", member.applied_index.map_or(Cell::Missing, Cell::Number)),
            ("release", release(described.and_then(|it| it.build.as_ref()))),
            ("cluster_version", Cell::Number(description.cluster_version.into())),
        ])?;
    }
    Ok(())
}

pub async fn leader(client: &Client, request: Leader, output: &mut Output) -> Result<()> {
    let Leader::Transfer { member } = request;
    let leader = client.transfer_leader(member.as_deref()).await?;
    let line = format!("{} leads", escape(leader.as_bytes()));
    Ok(output.result(vec![("leader", Cell::Text(leader))], &line)?)
}
