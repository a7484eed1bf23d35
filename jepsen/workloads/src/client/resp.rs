//! One RESP connection, through redis-rs.

use std::collections::HashMap;

use std::time::Duration;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{AsyncConnectionConfig, FromRedisValue, RedisConnectionInfo, Value};
use tokio::time::timeout;

use super::{Address, Version};
use crate::history::Failure;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(900);
const PAGE: usize = 1000;

pub struct Resp {
    address: Address,
    connection: Option<MultiplexedConnection>,
}

type Fields = HashMap<String, Value>;

impl Resp {
    /// The connection opens on the first call, and reopens after a call that broke it or was
    /// cancelled.
    pub fn to(address: &Address) -> Self {
        Self { address: address.clone(), connection: None }
    }

    /// Sends one command, whose words are separated by spaces.
    pub async fn call<T: FromRedisValue>(&mut self, command: &str) -> Result<T, Failure> {
        self.pipeline(&[command]).await
    }

    /// Runs the commands in a `MULTI`, and returns the reply to `EXEC`.
    pub async fn transaction<T: FromRedisValue>(
        &mut self,
        commands: &[String],
    ) -> Result<T, Failure> {
        let commands = commands.iter().map(String::as_str);
        let commands: Vec<_> = ["MULTI"].into_iter().chain(commands).chain(["EXEC"]).collect();
        self.pipeline(&commands).await
    }

    /// Sends a pipeline and returns its last reply, or its first error. At most one of the commands
    /// may write.
    pub async fn pipeline<T: FromRedisValue>(&mut self, commands: &[&str]) -> Result<T, Failure> {
        let mut pipeline = redis::pipe();
        for command in commands {
            pipeline.add_command(redis::Cmd::new()).arg(command.split(' ').collect::<Vec<_>>());
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await.map_err(|e| Failure::NotApplied(e.to_string()))?,
        };
        let replies = connection.req_packed_commands(&pipeline, 0, commands.len()).await;
        let mut replies = replies.map_err(|error| Failure::Unknown(error.to_string()))?;
        self.connection = Some(connection);

        replies.iter().try_for_each(refusal)?;
        T::from_redis_value(replies.pop().unwrap_or(Value::Nil))
            .map_err(|error| Failure::Unexpected(error.to_string()))
    }

    async fn connect(&self) -> anyhow::Result<MultiplexedConnection> {
        let access = &self.address.access;
        let login =
            RedisConnectionInfo::default().set_password(&access.password).set_skip_set_lib_name();
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let connect = async {
            let stream = self.address.dial(6379, access.uses_tls).await?;
            MultiplexedConnection::new_with_config(&login, stream, config).await
        };
        let (connection, driver) = timeout(CONNECT_TIMEOUT, connect).await??;
        tokio::spawn(driver);
        Ok(connection)
    }

    pub async fn info(&mut self) -> Result<HashMap<String, String>, Failure> {
        let text: String = self.call("INFO server raft temporal").await?;
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Ok(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    /// Returns a key's newest `limit` versions, newest first.
    pub async fn history(&mut self, key: &str, limit: usize) -> Result<Vec<Version>, Failure> {
        let (mut versions, mut before) = (Vec::<Version>::new(), String::new());
        loop {
            let wanted = PAGE.min(limit - versions.len());
            let page: Vec<Fields> =
                self.call(&format!("HISTORY {key} LIMIT {wanted}{before}")).await?;
            for fields in &page {
                versions.push(version(Some(key), fields)?);
            }
            match versions.last() {
                Some(last) if page.len() == wanted && versions.len() < limit => {
                    before = format!(" BEFORE {}", last.timestamp);
                }
                _ => return Ok(versions),
            }
        }
    }

    /// Returns the versions under a prefix between two times, oldest first.
    pub async fn changes(
        &mut self,
        prefix: &str,
        after: u64,
        through: u64,
    ) -> Result<Vec<Version>, Failure> {
        let (mut versions, mut cursor) = (Vec::new(), "0".to_owned());
        loop {
            let command =
                format!("CHANGES {after} {through} PREFIX {prefix} LIMIT {PAGE} CURSOR {cursor}");
            let (next, page): (String, Vec<Fields>) = self.call(&command).await?;
            for fields in &page {
                versions.push(version(None, fields)?);
            }
            if next == "0" {
                return Ok(versions);
            }
            cursor = next;
        }
    }
}

fn refusal(reply: &Value) -> Result<(), Failure> {
    let Value::ServerError(error) = reply else { return Ok(()) };
    let text = format!("{} {}", error.code(), error.details().unwrap_or_default());
    Err(match error.code() {
        "UNCERTAIN" => Failure::Unknown(text),
        "CLUSTERDOWN" | "CONFLICT" => Failure::NotApplied(text),
        _ => super::other_refusal(text),
    })
}

fn version(key: Option<&str>, fields: &Fields) -> Result<Version, Failure> {
    let text = |name: &str| match fields.get(name)? {
        changes @ Value::Array(_) => Some(format!("{changes:?}")),
        value => Option::from_redis_value_ref(value).ok()?,
    };
    let number = |name: &str| text(name)?.parse().ok();
    let version = || {
        Some(Version {
            key: key.map(str::to_owned).or_else(|| text("key"))?,
            number: number("version")?,
            timestamp: number("timestamp")?,
            value: text("value"),
            deadline_ms: number("expires_at"),
        })
    };
    version().ok_or_else(|| Failure::Unexpected(format!("not a version: {fields:?}")))
}
