//! The command line as a client: each subcommand is a call or two of the SDK.

mod admin;
mod flags;
mod keys;
mod output;

use std::io::ErrorKind;

use anyhow::anyhow;
use asofkv_client::{Client, Error};

pub use self::flags::{Connection, Request};
use self::output::{Output, escape};

pub async fn run(connection: Connection, request: Request) -> anyhow::Result<()> {
    let mut output = Output::new(connection.json);
    let result = async {
        let client = connect(&connection, &request)?;
        match request {
            Request::Config(request) => admin::config(&client, request, &mut output).await,
            Request::Hold(request) => admin::hold(&client, request, &mut output).await,
            Request::Status => admin::status(&client, &mut output).await,
            request => keys::run(&client, request, &mut output).await,
        }
    };
    let result = result.await;
    let Err(error) = result.and(output.flush().map_err(Into::into)) else { return Ok(()) };
    match (error.downcast_ref::<Error>(), error.downcast_ref::<std::io::Error>()) {
        (Some(refused), _) => {
            Err(anyhow!("{}{}", escape(refused.to_string().as_bytes()), advice(refused)))
        }
        // Whatever reads the output, such as `head`, has had enough.
        (_, Some(failed)) if failed.kind() == ErrorKind::BrokenPipe => Ok(()),
        _ => Err(error),
    }
}

fn connect(connection: &Connection, request: &Request) -> Result<Client, Error> {
    let endpoints = connection.endpoints.split(|c: char| c == ',' || c.is_whitespace());
    let mut builder = Client::builder(endpoints.filter(|endpoint| !endpoint.is_empty()));
    if let Request::Set { writer, .. }
    | Request::Del { writer, .. }
    | Request::Expire { writer, .. } = request
        && let Some(name) = &writer.writer
    {
        builder = builder.writer(name);
    }
    Ok(builder.build()?.with_db(connection.db).with_timeout(connection.timeout))
}

fn advice(error: &Error) -> &'static str {
    match error {
        Error::Unavailable(cause) if cause.contains("the archive") => {
            "\nSee archive_error in `redis-cli INFO temporal`."
        }
        Error::Unavailable(_) => {
            "\nCheck that --endpoints has the nodes' gRPC addresses (port 7379 by default), and with \
             `asofkv status` that most nodes are up. It is safe to try again."
        }
        Error::Uncertain(_) => "\nLook at `asofkv history KEY` before you try again.",
        Error::Compacted(_) => {
            "\nUse that time or a later one. To keep more from now on, see \
             `asofkv config get 'temporal.retention.*'` and `asofkv hold add`."
        }
        _ => "",
    }
}
