//! The subcommands that act as a client of a cluster. They use the SDK.

mod admin;
mod audit;
mod backup;
mod backup_list;
mod bench;
mod changes;
mod confirm;
mod destination;
mod erase;
mod export;
mod flags;
mod import;
mod keys;
mod output;
mod progress;
mod repair_hold;
mod revert;
mod shell;
mod undo;
mod upgrade;

use std::io::ErrorKind;

use anyhow::{anyhow, ensure};
use asofkv_client::{Builder, Client, Error};

pub use self::audit::Tampered;
pub use self::backup_list::read_backup;
pub use self::flags::{Connection, Request};
pub use self::output::{Cell, Output, escape};
pub use self::progress::progress_bar;
use crate::small_file;

pub async fn run(connection: Connection, request: Request) -> anyhow::Result<()> {
    let mut output = Output::new(connection.json);
    let result = async {
        let client = match &request {
            Request::Bench(bench) => return bench.run(&connection, &mut output).await,
            Request::Import(import) => return import.run(&connection, &mut output).await,
            Request::Revert(revert) => return revert.run(&connection, &mut output).await,
            Request::Undo(undo) => return undo.run(&connection, &mut output).await,
            Request::Erase(erase) => return erase.run(&connection, &mut output).await,
            Request::Export(export) => return export.run(&connection, &mut output).await,
            Request::Audit(audit) => return audit.run(&connection, &mut output).await,
            Request::Backup(backup) => return backup.run(&connection, &mut output).await,
            Request::Set { writer, .. }
            | Request::Del { writer, .. }
            | Request::Expire { writer, .. } => connection.client(writer.writer.as_deref())?,
            _ => connection.client(None)?,
        };
        match request {
            Request::Config(request) => admin::config(&client, request, &mut output).await,
            Request::Hold(request) => admin::hold(&client, request, &mut output).await,
            Request::Status => admin::status(&client, &mut output).await,
            Request::Member(request) => admin::member(&client, request, &mut output).await,
            Request::Leader(request) => admin::leader(&client, request, &mut output).await,
            Request::Upgrade(request) => request.run(&client, &mut output).await,
            request => keys::run(&client, request, &mut output).await,
        }
    };
    let result = result.await;
    let Err(error) = result.and(output.flush().map_err(Into::into)) else { return Ok(()) };
    match (error.downcast_ref::<Error>(), error.downcast_ref::<std::io::Error>()) {
        (Some(refused), _) => {
            Err(anyhow!("{}{}", escape(refused.to_string().as_bytes()), advice(refused)))
        }
        // The reader of the output, such as `head`, has closed the pipe. That is not a failure.
        (_, Some(failed)) if failed.kind() == ErrorKind::BrokenPipe => Ok(()),
        _ => Err(error),
    }
}

impl Connection {
    fn client(&self, writer: Option<&str>) -> anyhow::Result<Client> {
        self.finish(writer.into_iter().fold(self.builder()?, Builder::writer))
    }

    fn builder(&self) -> anyhow::Result<Builder> {
        let endpoints = self.endpoints.split(|c: char| c == ',' || c.is_whitespace());
        let mut builder = Client::builder(endpoints.filter(|endpoint| !endpoint.is_empty()));
        if let Some(password) = self.password()? {
            builder = builder.credentials(&self.user, password);
        }
        if let Some(authority) = self.authority()? {
            builder = builder.tls(authority);
        }
        Ok(builder)
    }

    fn finish(&self, builder: Builder) -> anyhow::Result<Client> {
        Ok(builder.build()?.with_db(self.db).with_timeout(self.timeout))
    }

    fn password(&self) -> anyhow::Result<Option<Vec<u8>>> {
        let Some(path) = &self.password_file else {
            ensure!(self.user == "default", "--user needs --password-file");
            return Ok(None);
        };
        small_file::password("--password-file", path).map(Some)
    }

    fn authority(&self) -> anyhow::Result<Option<Vec<u8>>> {
        let Some(path) = &self.tls_ca else { return Ok(None) };
        let authority = small_file::read_for("--tls-ca", path)?;
        asofkv_gateway::Tls::certificates(&authority)
            .map_err(|problem| anyhow!("--tls-ca: {problem}"))?;
        Ok(Some(authority))
    }
}

fn advice(error: &Error) -> &'static str {
    match error {
        Error::Unavailable(cause) if cause.contains("the archive") => {
            "\nSee archive_error in `redis-cli INFO temporal`."
        }
        Error::Unavailable(_) => {
            "\nCheck that --endpoints has the nodes' gRPC addresses (port 7379 by default), that \
             --tls-ca is given if they use TLS, and with \
             `asofkv status` that most nodes are up. It is safe to try again."
        }
        Error::Denied(cause) if cause.starts_with("NOPERM") => {
            "\nAn admin sees its rights with `ACL GETUSER`."
        }
        Error::Denied(_) => "\nLog in with --password-file, and --user unless it is `default`.",
        Error::Uncertain(cause) if cause.contains("member list") => "",
        Error::Uncertain(_) => "\nLook at `asofkv history KEY` before you try again.",
        Error::Compacted(cause) if cause.ends_with("can be reverted") => " with --skip-compacted",
        Error::Compacted(_) => {
            "\nUse that time or a later one. To keep more from now on, see \
             `asofkv config get 'temporal.retention.*'` and `asofkv hold add`."
        }
        _ => "",
    }
}
