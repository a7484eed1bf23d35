//! `SYNC`, as far as `redis-cli --rdb` needs it: the node sends an RDB file of the present, and
//! closes the connection.

use std::io::{self, ErrorKind};
use std::time::Duration;

use asofkv_commands::operations::Query;
use asofkv_commands::{Args, Body, Command, QueryResult, Refusal, Reply, Request};
use asofkv_rdb::Checksum;
use asofkv_store::Timestamp;
use bytes::Bytes;

use super::socket::Socket;
use super::state::ConnectionState;

/// For this long, garbage collection waits for a client that is still reading.
const PIN_LIFETIME: Duration = Duration::from_secs(6 * 3600);
const LAST_CURSOR: &str = "0";

impl ConnectionState<'_> {
    pub fn configure_sync(&mut self, mut args: Args<'_>) -> Result<(), Refusal> {
        while !args.is_empty() {
            if args.keyword("rdb-only") {
                self.wants_dump_file = args.integer()? != 0;
            } else if args.keyword("rdb-filter-only") {
                return Err(Refusal::fixed("ERR a dump cannot be filtered; use FUNCTION DUMP"));
            } else {
                args.bytes().and(args.bytes())?;
            }
        }
        Ok(())
    }

    /// Returns an error reply if the file cannot even be begun.
    pub async fn send_dump_file(&mut self, socket: &mut Socket<'_>) -> io::Result<Option<Reply>> {
        let time = match self.time_of_dump().await {
            Ok(time) => time,
            Err(refusal) => return Ok(Some(refusal.into())),
        };
        let _pin = self.server.gateway.node.pin_watermarks(time, PIN_LIFETIME);
        let (mut cursor, mut bytes) = match self.page(time, LAST_CURSOR.into()).await {
            Ok(page) => page,
            Err(refusal) => return Ok(Some(refusal.into())),
        };
        // The size is not known yet, so the file is followed by a mark that no value can predict.
        let mark = blake3::hash(&[time.0, self.client.id].map(u64::to_be_bytes).concat()).to_hex();
        let (mark, mut checksum) = (&mark[..40], Checksum::default());
        socket.output.extend_from_slice(format!("$EOF:{mark}\r\n").as_bytes());
        loop {
            checksum.update(&bytes);
            socket.output.extend_from_slice(&bytes);
            if cursor == LAST_CURSOR {
                break;
            }
            socket.send_down_to(|_| 0).await?;
            (cursor, bytes) = self.page(time, cursor).await.map_err(|refusal| {
                tracing::warn!("a dump for {} has failed: {}", self.client.address, refusal.text);
                ErrorKind::ConnectionAborted
            })?;
        }
        socket.output.extend_from_slice(&[&checksum.bytes(), mark.as_bytes()].concat());
        self.is_closing = true;
        Ok(None)
    }

    async fn time_of_dump(&self) -> Result<Timestamp, Refusal> {
        if !self.wants_dump_file {
            return Err(Refusal::fixed(
                "ERR AsofKV has no Redis replicas; SYNC works only for `redis-cli --rdb`, from Redis 6.2 on",
            ));
        }
        let now = self.ask(Body::Query(self.db, Box::new(Query::Now))).await;
        if let QueryResult::Time(time) = now.into_query_result()? {
            Ok(time)
        } else {
            Err(Refusal::BUG)
        }
    }

    /// Returns the next cursor, and the bytes.
    async fn page(&self, time: Timestamp, cursor: Bytes) -> Result<(Bytes, Bytes), Refusal> {
        let words = vec!["temporal".into(), "export".into(), time.0.to_string().into(), cursor];
        match &self.ask(Body::Single(Command::new(self.db, words)?)).await.into_result()? {
            Reply::Array(page) if let [Reply::Bulk(cursor), Reply::Bulk(bytes), _] = &page[..] => {
                Ok((cursor.clone(), bytes.clone()))
            }
            _ => Err(Refusal::BUG),
        }
    }

    async fn ask(&self, body: Body) -> Reply {
        let requests = vec![Request { author: self.author.clone(), body }];
        self.server.gateway.node.run(requests, self.consistency, None).await.next().await
    }
}
