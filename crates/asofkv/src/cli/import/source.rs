//! A read-only client for the Redis server that is being imported.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow};
use redis::{
    Cmd, Connection, FromRedisValue, IntoConnectionInfo, RedisError, RedisResult, Value, cmd, pipe,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// How many databases to probe with `SELECT` if the user may not run `INFO`.
const PROBED_DATABASES: u32 = 1024;
const SCAN_KEYS: usize = 500;

pub type Word = Vec<u8>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
}

impl Kind {
    fn named(name: &str) -> Option<Self> {
        use Kind::*;
        let names = ["string", "hash", "list", "set", "zset", "stream"];
        let mut kinds = names.into_iter().zip([String, Hash, List, Set, SortedSet, Stream]);
        kinds.find(|(known, _)| *known == name).map(|(_, kind)| kind)
    }

    fn size_of(self, key: &[u8]) -> Cmd {
        command(["STRLEN", "HLEN", "LLEN", "SCARD", "ZCARD", "XLEN"][self as usize], key, &[])
    }

    fn all_of(self, key: &[u8]) -> Cmd {
        match self {
            Self::String => command("GET", key, &[]),
            Self::Hash => command("HGETALL", key, &[]),
            Self::List => command("LRANGE", key, &["0", "-1"]),
            Self::Set => command("SMEMBERS", key, &[]),
            Self::SortedSet => command("ZRANGE", key, &["0", "-1", "WITHSCORES"]),
            Self::Stream => command("XRANGE", key, &["-", "+"]),
        }
    }

    /// Splits a reply into members. Each member is the arguments that the command to add it takes.
    fn members(self, reply: Value) -> Result<Vec<Vec<Word>>> {
        let reply = reply.extract_error()?;
        Ok(match self {
            Self::String => Vec::from_iter(parse::<Option<Word>>(reply)?.map(|value| vec![value])),
            Self::List | Self::Set => {
                parse::<Vec<Word>>(reply)?.into_iter().map(|one| vec![one]).collect()
            }
            Self::Hash => {
                parse::<Vec<(Word, Word)>>(reply)?.into_iter().map(|(f, v)| vec![f, v]).collect()
            }
            Self::SortedSet => parse::<Vec<(Word, Word)>>(reply)?
                .into_iter()
                .map(|(m, score)| vec![score, m])
                .collect(),
            Self::Stream => {
                let entry = |entry| parse(entry).map(|(id, fields)| [vec![id], fields].concat());
                parse::<Vec<Value>>(reply)?.into_iter().map(entry).collect::<Result<_>>()?
            }
        })
    }
}

fn describe(cause: &RedisError) -> String {
    match cause.is_timeout() {
        true => "it did not answer in time; check the port, and whether it uses TLS".to_owned(),
        false => cause.to_string(),
    }
}

fn failed(cause: RedisError) -> anyhow::Error {
    anyhow!("the source failed: {}", describe(&cause))
}

fn command(name: &str, key: &[u8], words: &[&str]) -> Cmd {
    cmd(name).arg(key).arg(words).clone()
}

fn parse<T: FromRedisValue>(value: Value) -> Result<T> {
    Ok(T::from_redis_value(value.extract_error()?)?)
}

pub struct Found {
    pub key: Word,
    pub kind: Kind,
    /// The size in bytes for a string, and in members for a collection.
    pub size: usize,
}

/// Some or all of a key's members, and the key's deadline at the time when they were read.
pub struct Part {
    pub members: Vec<Vec<Word>>,
    pub expires_at_unix_ms: Option<i64>,
}

pub struct StreamInfo {
    pub last_id: Word,
    pub groups: usize,
}

pub struct Source {
    connection: Connection,
    /// The database that the URL names, if any.
    pub only_db: Option<u32>,
    /// Whether the server has `PEXPIRETIME`, which was added in Redis 7.0.
    has_pexpiretime: bool,
}

impl Source {
    /// Connects to the server. Errors never quote the URL, because it may contain a password.
    pub fn open(url: &str, password: Option<Vec<u8>>) -> Result<Self> {
        let url = url.trim().trim_start_matches('\u{feff}');
        let url = if url.contains("://") { url.to_owned() } else { format!("redis://{url}") };
        let unfit =
            "the source is written redis://[user:password@]host[:port][/db], or rediss:// for TLS";
        let parsed = redis::parse_redis_url(&url).context(unfit)?;
        let names_a_db = parsed.scheme().starts_with("redis") && parsed.path().len() > 1;
        let info = parsed.into_connection_info().map_err(|_| anyhow!(unfit))?;
        let mut settings =
            info.redis_settings().clone().set_protocol(redis::ProtocolVersion::RESP2);
        if let Some(password) = password {
            settings = settings
                .set_password(String::from_utf8(password).context("the password is not text")?);
        }
        let only_db =
            names_a_db.then(|| u32::try_from(settings.db())).transpose().context(unfit)?;
        let address = info.addr().to_string();
        let connect = || -> RedisResult<_> {
            let client = redis::Client::open(info.set_redis_settings(settings))?;
            let mut connection = client.get_connection_with_timeout(CONNECT_TIMEOUT)?;
            connection.set_read_timeout(Some(READ_TIMEOUT))?;
            cmd("PING").exec(&mut connection).map(|()| connection)
        };
        let mut connection = connect()
            .map_err(|cause| anyhow!("cannot use the Redis at {address}: {}", describe(&cause)))?;
        let has_pexpiretime = command("PEXPIRETIME", b"", &[]).exec(&mut connection).is_ok();
        Ok(Self { connection, only_db, has_pexpiretime })
    }

    /// Returns a section of `INFO`, or `None` if the user may not run that command.
    fn info(&mut self, section: &str) -> Result<Option<String>> {
        let reply = self.ask([cmd("INFO").arg(section).clone()].into_iter(), false)?.pop();
        Ok(reply.and_then(|text| parse(text).ok()))
    }

    pub fn is_cluster(&mut self) -> Result<bool> {
        Ok(self.info("cluster")?.is_some_and(|text| text.contains("cluster_enabled:1")))
    }

    /// Returns the databases to copy, each with its number of keys.
    pub fn databases(&mut self) -> Result<Vec<(u32, u64)>> {
        let sized = |line: &str| {
            let (db, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
            Some((db.parse().ok()?, rest.split(',').next()?.parse().ok()?))
        };
        let candidates = match (self.only_db, self.info("keyspace")?) {
            (None, Some(text)) => return Ok(text.lines().filter_map(sized).collect()),
            (None, None) => 0..PROBED_DATABASES,
            (Some(only), _) => only..only + 1,
        };
        let mut all = Vec::new();
        for db in candidates {
            match self.select(db) {
                Err(_) if !all.is_empty() => break,
                selected => selected?,
            }
            all.push((db, cmd("DBSIZE").query(&mut self.connection).map_err(failed)?));
        }
        Ok(all.into_iter().filter(|&(_, keys)| keys > 0).collect())
    }

    pub fn select(&mut self, db: u32) -> Result<()> {
        cmd("SELECT").arg(db).exec(&mut self.connection).map_err(failed)
    }

    /// Runs one `SCAN`. Returns the next cursor and a batch of keys.
    pub fn scan(&mut self, cursor: u64, pattern: &[u8]) -> Result<(u64, Vec<Word>)> {
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_KEYS);
        scan.query(&mut self.connection).map_err(failed)
    }

    fn ask(&mut self, commands: impl Iterator<Item = Cmd>, at_once: bool) -> Result<Vec<Value>> {
        let mut pipeline = pipe();
        commands.for_each(|command| _ = pipeline.add_command(command));
        if pipeline.is_empty() {
            return Ok(Vec::new());
        } else if at_once {
            pipeline.atomic();
        }
        pipeline.ignore_errors().query(&mut self.connection).map_err(failed)
    }

    /// Returns the type and size of each key that still exists, or the reason why it cannot be
    /// copied.
    pub fn measure(&mut self, keys: Vec<Word>) -> Result<Vec<Result<Found, (Word, String)>>> {
        let types = self.ask(keys.iter().map(|key| command("TYPE", key, &[])), false)?;
        let (mut known, mut results) = (Vec::new(), Vec::new());
        for (key, name) in keys.into_iter().zip(types) {
            match parse::<String>(name).map(|name| (Kind::named(&name), name)) {
                Ok((Some(kind), _)) => known.push((key, kind)),
                Ok((None, name)) if name == "none" => {}
                Ok((None, name)) => {
                    results.push(Err((key, format!("its type, {name}, is not supported"))))
                }
                Err(cause) => results.push(Err((key, cause.to_string()))),
            }
        }
        let sizes = self.ask(known.iter().map(|(key, kind)| kind.size_of(key)), false)?;
        results.extend(known.into_iter().zip(sizes).map(|((key, kind), size)| match parse(size) {
            Ok(size) => Ok(Found { key, kind, size }),
            Err(cause) => Err((key, cause.to_string())),
        }));
        Ok(results)
    }

    fn deadline_of(&self, key: &[u8]) -> Cmd {
        command(if self.has_pexpiretime { "PEXPIRETIME" } else { "PTTL" }, key, &[])
    }

    /// Parses the replies for a key's members and deadline. Returns `None` if the key no longer
    /// exists.
    fn part(&self, kind: Kind, members: Value, deadline: Value) -> Result<Option<Part>> {
        let now_ms = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as i64;
        let expires_at_unix_ms = match parse::<i64>(deadline)? {
            -2 => return Ok(None),
            -1 => None,
            ms => Some(if self.has_pexpiretime { ms } else { now_ms + ms }),
        };
        Ok(Some(Part { members: kind.members(members)?, expires_at_unix_ms }))
    }

    /// Reads whole keys and their deadlines in one transaction.
    pub fn read(&mut self, keys: &[Found]) -> Result<Vec<Result<Option<Part>>>> {
        let both = keys
            .iter()
            .flat_map(|found| [found.kind.all_of(&found.key), self.deadline_of(&found.key)]);
        let mut replies = self.ask(Vec::from_iter(both).into_iter(), true)?.into_iter();
        let mut next = || replies.next().unwrap_or_default();
        Ok(keys.iter().map(|found| self.part(found.kind, next(), next())).collect())
    }

    /// Reads about `count` more members of a large collection. `place` is the cursor: it starts as
    /// an empty string, and becomes `None` at the end.
    pub fn read_page(
        &mut self,
        Found { key, kind, .. }: &Found,
        place: &mut Option<String>,
        count: usize,
    ) -> Result<Result<Option<Part>>> {
        let from = place.take().filter(|from| !from.is_empty());
        let (start, amount) = (from.as_deref().unwrap_or("0"), count.to_string());
        let end = start.parse::<usize>().unwrap_or(0) + count;
        let read = match kind {
            Kind::List => command("LRANGE", key, &[start, &(end - 1).to_string()]),
            Kind::Stream => command("XRANGE", key, &[start, "+", "COUNT", &amount]),
            Kind::Hash => command("HSCAN", key, &[start, "COUNT", &amount]),
            Kind::Set => command("SSCAN", key, &[start, "COUNT", &amount]),
            Kind::SortedSet | Kind::String => command("ZSCAN", key, &[start, "COUNT", &amount]),
        };
        let mut replies = self.ask([read, self.deadline_of(key)].into_iter(), true)?.into_iter();
        let (page, deadline) =
            (replies.next().unwrap_or_default(), replies.next().unwrap_or_default());
        let take = || {
            if !matches!(kind, Kind::List | Kind::Stream) {
                let (cursor, members): (String, Value) = parse(page)?;
                *place = Some(cursor).filter(|cursor| cursor != "0");
                return self.part(*kind, members, deadline);
            }
            let mut part = self.part(*kind, page, deadline)?;
            if let Some(Part { members, .. }) =
                part.as_mut().filter(|part| part.members.len() == count)
            {
                // The last entry of a stream's page is held back and starts the next page, because
                // older servers have no exclusive ranges.
                let entry = members.pop_if(|_| *kind == Kind::Stream);
                *place =
                    Some(entry.map_or(end.to_string(), |words| {
                        String::from_utf8_lossy(&words[0]).into()
                    }));
            }
            Ok(part)
        };
        Ok(take())
    }

    /// Returns `None` if the server refuses `XINFO`, or the stream no longer exists.
    pub fn stream_info(&mut self, key: &[u8]) -> Result<Option<StreamInfo>> {
        let reply =
            self.ask([cmd("XINFO").arg("STREAM").arg(key).clone()].into_iter(), false)?.pop();
        let describe = || {
            let fields: Vec<(String, Value)> = parse(reply?).ok()?;
            let field = |name| Some(fields.iter().find(|(known, _)| known == name)?.1.clone());
            Some(StreamInfo {
                last_id: parse(field("last-generated-id")?).ok()?,
                groups: parse(field("groups")?).ok()?,
            })
        };
        Ok(describe())
    }
}
