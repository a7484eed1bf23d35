//! The hold that keeps history readable while a revert or an undo runs.

use std::time::{Duration, Instant};

use anyhow::Result;
use asofkv_client::{Client, Error, Timestamp};

use super::output::{escape, time};

/// The hold expires after this long, in case the process is killed and never run again.
const LIFETIME: Duration = Duration::from_secs(3600);
const RENEWAL: Duration = Duration::from_secs(600);

pub struct RepairHold {
    client: Client,
    name: Vec<u8>,
    prefix: Vec<u8>,
    at: Timestamp,
    /// When the hold was last placed or renewed. It is `None` if there is no hold.
    placed_at: Option<Instant>,
}

impl RepairHold {
    /// The hold's name depends only on these arguments, so a second attempt takes over the first one's
    /// hold.
    pub fn new(client: &Client, command: &str, db: u32, prefix: &[u8], at: Timestamp) -> Self {
        let (start, end) = (&prefix[..prefix.len().min(200)], format!("@{}/{db}", time(at)));
        let name = [command.as_bytes(), b":", start, end.as_bytes()].concat();
        Self { client: client.clone(), name, prefix: [prefix, b"*"].concat(), at, placed_at: None }
    }

    /// If the hold is refused, the repair goes on without it: at worst it fails halfway with
    /// `COMPACTED`.
    pub async fn place(&mut self) -> Result<()> {
        // Do not fail here if some history is gone. The preview reports that more precisely.
        match self.client.hold_what_is_left(&self.name, self.at, &self.prefix, Some(LIFETIME)).await
        {
            Ok(()) => self.placed_at = Some(Instant::now()),
            Err(Error::Denied(cause) | Error::Invalid(cause)) => {
                eprintln!("Going on without a hold on this history: {}", escape(cause.as_bytes()));
                self.placed_at = None;
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    pub async fn renew_if_due(&mut self) -> Result<()> {
        if self.placed_at.is_some_and(|time| time.elapsed() > RENEWAL) {
            self.place().await?;
        }
        Ok(())
    }

    /// A failure is ignored, because the hold expires.
    pub async fn release(&self) {
        if self.placed_at.is_some() {
            _ = self.client.release(&self.name).await;
        }
    }
}
