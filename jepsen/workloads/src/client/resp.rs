//! One RESP connection, through redis-rs.

use std::collections::HashMap;

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{AsyncConnectionConfig, FromRedisValue, RedisConnectionInfo, Value};
use tokio::time::timeout;

use super::{Address, CONNECT_TIMEOUT, Version};
use crate::history::Failure;

pub(super) const PORT: u16 = 6379;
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

    pub fn address(&self) -> &Address {
        &self.address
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

    /// Sends one command, whose words may contain spaces.
    pub async fn words<T: FromRedisValue>(
        &mut self,
        words: &[impl AsRef<str>],
    ) -> Result<T, Failure> {
        let command = words.iter().map(AsRef::as_ref).collect();
        parse(self.send(vec![command]).await?.pop().unwrap_or(Value::Nil))
    }

    /// Sends a pipeline and returns its last reply, or its first error. At most one of the commands
    /// may write.
    pub async fn pipeline<T: FromRedisValue>(&mut self, commands: &[&str]) -> Result<T, Failure> {
        let commands = commands.iter().map(|command| command.split(' ').collect());
        let mut replies = self.send(commands.collect()).await?;
        replies.iter().try_for_each(refusal)?;
        parse(replies.pop().unwrap_or(Value::Nil))
    }

    /// Sends a pipeline of independent commands, and returns the outcome of each.
    pub async fn each<T: FromRedisValue>(
        &mut self,
        commands: &[String],
    ) -> Vec<Result<T, Failure>> {
        let words = commands.iter().map(|command| command.split(' ').collect());
        match self.send(words.collect()).await {
            Ok(replies) => replies.into_iter().map(parse).collect(),
            Err(failure) => commands.iter().map(|_| Err(failure.clone())).collect(),
        }
    }

    async fn send(&mut self, commands: Vec<Vec<&str>>) -> Result<Vec<Value>, Failure> {
        let mut pipeline = redis::pipe();
        for words in &commands {
            pipeline.add_command(redis::Cmd::new()).arg(words);
        }
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect().await.map_err(|e| Failure::NotApplied(e.to_string()))?,
        };
        let replies = connection.req_packed_commands(&pipeline, 0, commands.len()).await;
        let replies = replies.map_err(|error| Failure::Unknown(error.to_string()))?;
        self.connection = Some(connection);
        Ok(replies)
    }

    async fn connect(&self) -> anyhow::Result<MultiplexedConnection> {
        let (access, login) = (&self.address.access, login(&self.address));
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let connect = async {
            let stream = self.address.dial(PORT, access.uses_tls).await?;
            MultiplexedConnection::new_with_config(&login, stream, config).await
        };
        let (connection, driver) = timeout(CONNECT_TIMEOUT, connect).await??;
        tokio::spawn(driver);
        Ok(connection)
    }

    pub async fn info(&mut self) -> Result<HashMap<String, String>, Failure> {
        let text: String = self.call("INFO server persistence raft temporal").await?;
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

pub(super) fn login(address: &Address) -> RedisConnectionInfo {
    RedisConnectionInfo::default().set_password(&address.access.password).set_skip_set_lib_name()
}

pub(super) fn parse<T: FromRedisValue>(reply: Value) -> Result<T, Failure> {
    refusal(&reply)?;
    T::from_redis_value(reply).map_err(|error| Failure::Unexpected(error.to_string()))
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
