//! `asofkv erase`: deletes keys, and destroys the values in all their history.

use std::ffi::OsString;

use anyhow::Result;
use asofkv_client as sdk;
use clap::Args;

use super::confirm::confirm;
use super::flags::Connection;
use super::keys::{prefix_of, raw};
use super::output::{Cell, Output, counted};
use crate::flag_values::not_empty;

#[derive(Args)]
pub struct Erase {
    #[arg(required_unless_present = "prefix", conflicts_with = "prefix")]
    keys: Vec<OsString>,
    /// The keys that start with this, including deleted ones that have history; '*' is all of them
    #[arg(long, value_parser = not_empty())]
    prefix: Option<OsString>,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// Return only once no node and no archive has the values
    #[arg(long)]
    wait: bool,
    /// Whom to credit the erasure to [default: this machine's IP address]
    #[arg(long = "as", env = "ASOFKV_WRITER", value_name = "NAME")]
    credited: Option<String>,
}

impl Erase {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        let client = connection.client(self.credited.as_deref())?;
        let erase = match &self.prefix {
            Some(prefix) if prefix == "*" => sdk::Erase::all(),
            Some(prefix) => sdk::Erase::prefix(prefix_of(Some(prefix.clone()))),
            None => sdk::Erase::keys(self.keys.iter().cloned().map(raw)),
        };
        if !self.yes {
            let keys = counted(client.preview_erase(&erase).await?, "key");
            confirm(&format!("Erase {keys} with all their history? This cannot be undone."))
                .await?;
        }
        let erased = client.erase(&erase).await?;
        let state = if self.wait {
            eprintln!("Waiting for every node and the archive. The leader logs what holds it up.");
            client.wait_for_erasure(erased.timestamp).await?;
            "No node and no archive has the values."
        } else {
            "The values cannot be read, and are being removed from the files."
        };
        let row = vec![
            ("erased", Cell::Number(erased.keys)),
            ("time", Cell::time(erased.timestamp)),
            ("finished", Cell::Flag(self.wait)),
        ];
        output.announce(row, &format!("Erased {}. {state}", counted(erased.keys, "key")))
    }
}
