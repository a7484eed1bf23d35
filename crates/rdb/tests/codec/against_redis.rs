//! Exchanges payloads with a real Redis in both directions.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use asofkv_rdb::{Field, Stream, Value, dump, dump_libraries, restore, restore_libraries};
use redis::{FromRedisValue, ToRedisArgs};

use crate::random::Random;
use crate::{NO_LIMIT, sorted};

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

struct Redis {
    connection: redis::Connection,
    _server: Server,
    _directory: tempfile::TempDir,
}

impl Redis {
    fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--save", "", "--sanitize-dump-payload", "yes"]);
        command.arg("--unixsocket").arg(&socket).current_dir(&directory).stdout(Stdio::null());
        let server = Server(command.spawn().expect("redis-server 7.0 is installed"));
        let client = redis::Client::open(format!("unix://{}", socket.display())).unwrap();
        let deadline = Instant::now() + Duration::from_secs(20);
        let connection = loop {
            match client.get_connection() {
                Ok(connection) => break connection,
                Err(error) => assert!(Instant::now() < deadline, "{error}"),
            }
            std::thread::yield_now();
        };
        Self { connection, _server: server, _directory: directory }
    }

    /// Sends the words of `command`, followed by `arguments`.
    fn send<T: FromRedisValue>(&mut self, command: &str, arguments: impl ToRedisArgs) -> T {
        let words: Vec<_> = command.split(' ').collect();
        redis::Cmd::new().arg(words).arg(arguments).query(&mut self.connection).unwrap()
    }

    fn query<T: FromRedisValue>(&mut self, command: &str) -> T {
        self.send(command, None::<&str>)
    }

    fn dumped(&mut self) -> Value {
        sorted(restore(&self.query::<Vec<u8>>("DUMP k"), NO_LIMIT).unwrap())
    }

    /// Stores a value with ordinary commands. Of a stream, this stores only the entries.
    fn write(&mut self, value: &Value) {
        self.query::<()>("DEL k");
        match value {
            Value::String(string) => self.send("SET k", string),
            Value::List(elements) => self.send("RPUSH k", elements),
            Value::Set(members) => self.send("SADD k", members),
            Value::SortedSet(members) => {
                let pairs = members.iter().map(|(member, score)| (format!("{score:e}"), member));
                self.send("ZADD k", pairs.collect::<Vec<_>>())
            }
            Value::Hash(fields) => {
                let pairs = fields.iter().map(|field| (&field.name, &field.value));
                self.send("HSET k", pairs.collect::<Vec<_>>())
            }
            Value::Stream(stream) => {
                self.query::<()>("XGROUP CREATE k g 0 MKSTREAM");
                for (id, contents) in &stream.entries {
                    self.send::<()>("XADD k", (id_text(*id), contents));
                }
            }
        }
    }

    /// Reads a value of the same type as `like` with ordinary commands. Of a stream, this reads
    /// only the entries.
    fn read(&mut self, like: &Value) -> Value {
        sorted(match like {
            Value::String(_) => Value::String(self.query("GET k")),
            Value::List(_) => Value::List(self.query("LRANGE k 0 -1")),
            Value::Set(_) => Value::Set(self.query("SMEMBERS k")),
            Value::SortedSet(_) => Value::SortedSet(self.query("ZRANGE k 0 -1 WITHSCORES")),
            Value::Hash(_) => {
                let pairs: Vec<(_, _)> = self.query("HGETALL k");
                let field = |(name, value)| Field { name, value, deadline_ms: None };
                Value::Hash(pairs.into_iter().map(field).collect())
            }
            Value::Stream(stream) => {
                // Reading backwards relies on the size and the count that end each entry.
                let replies: Vec<redis::Value> = self.query("XREVRANGE k + -");
                let entries = replies.into_iter().rev().map(|reply| {
                    let (id, contents): (String, _) = redis::from_redis_value(reply).unwrap();
                    let halves = id.split('-').map(|half| half.parse::<u128>().unwrap());
                    (halves.fold(0, |id, half| id << 64 | half), contents)
                });
                Value::Stream(Stream { entries: entries.collect(), ..stream.clone() })
            }
        })
    }
}

fn id_text(id: u128) -> String {
    format!("{}-{}", id >> 64, id as u64)
}

#[test]
fn redis_restores_what_is_dumped_here() {
    let mut redis = Redis::start();
    for seed in 0..400 {
        let value = Random::new(seed).value(false);
        redis.send::<()>("RESTORE k 0", (dump(&value), "REPLACE"));
        assert!(redis.read(&value) == value, "seed {seed}");
        assert!(redis.dumped() == value, "seed {seed}");
    }
}

#[test]
fn what_redis_dumps_is_restored_here() {
    let mut redis = Redis::start();
    for seed in 0..400 {
        let value = Random::new(seed).value(false);
        redis.write(&value);
        match (redis.dumped(), value) {
            (Value::Stream(dumped), Value::Stream(mut stream)) => {
                assert!(dumped.entries == stream.entries, "seed {seed}");
                for (id, _) in stream.entries.extract_if(.., |(id, _)| *id % 3 == 0) {
                    redis.send::<()>("XDEL k", id_text(id));
                }
                let Value::Stream(dumped) = redis.dumped() else { panic!("seed {seed}") };
                assert!(dumped.entries == stream.entries, "seed {seed}");
            }
            (dumped, value) => assert!(dumped == value, "seed {seed}"),
        }
    }
}

#[test]
fn short_strings_have_the_same_payload_as_in_redis() {
    let (mut redis, mut random) = (Redis::start(), Random::new(0));
    for _ in 0..3000 {
        let string = random.short_string();
        if string.len() <= 20 {
            redis.send::<()>("SET k", &string);
            assert_eq!(dump(&Value::String(string)), redis.query::<Vec<u8>>("DUMP k"));
        }
    }
}

#[test]
fn libraries_pass_in_both_directions() {
    let mut redis = Redis::start();
    let sources = ["a", "b"].map(|name| {
        let function = format!("redis.register_function('{name}', function() return 7 end)");
        format!("#!lua name={name}\n{function}{}", "\n".repeat(99)).into_bytes()
    });
    redis.send::<()>("FUNCTION RESTORE", dump_libraries(sources.iter().map(Vec::as_slice)));
    assert_eq!(redis.query::<u8>("FCALL b 0"), 7);
    let mut dumped = restore_libraries(&redis.query::<Vec<u8>>("FUNCTION DUMP"), NO_LIMIT).unwrap();
    dumped.sort();
    assert_eq!(dumped, sources);
}
