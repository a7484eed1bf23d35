//! Runs the commands that a script calls with `redis.call`, and converts between replies and Lua
//! values.

use asofkv_lua::{Halt, Protocol, Value};
use asofkv_store::Db;
use bytes::Bytes;

use crate::eval::{Answer, Context, Stop};
use crate::redis::{rights, run};
use crate::{
    Access, Args, Command, Group, Local, MovableKeys, Refusal, Reply, Score, limits, printable,
};

pub struct Host<'a, 'cx> {
    cx: &'a mut Context<'cx>,
    /// A script's `SELECT` affects only the script.
    db: Db,
    is_read_only: bool,
    calls: usize,
    pub halted_by: Option<Stop>,
}

impl<'a, 'cx> Host<'a, 'cx> {
    pub fn new(cx: &'a mut Context<'cx>, is_read_only: bool) -> Self {
        Self { db: cx.db, cx, is_read_only, calls: 0, halted_by: None }
    }

    fn command(&self, words: Vec<Bytes>) -> Result<Command, Refusal> {
        words.iter().try_for_each(|word| limits::check_value(word.len()))?;
        Command::new(self.db, words).map_err(|refusal| match &*refusal.text {
            text if text.starts_with("ERR unknown") => {
                Refusal::fixed("ERR Unknown Redis command called from script")
            }
            text if text.starts_with("ERR wrong number") => {
                Refusal::fixed("ERR Wrong number of args calling Redis command from script")
            }
            _ => refusal,
        })
    }

    fn run(&mut self, words: Vec<Bytes>) -> Answer {
        self.calls += 1;
        self.cx.before_visiting(self.calls)?;
        let command = self.command(words)?;
        let (spec, mut args) = (command.spec, command.args());
        let is_barred = match spec.access {
            Access::Local(local) => {
                !matches!(local, Local::Ping | Local::Echo | Local::Select | Local::Info)
            }
            // In a script, Redis allows only these blocking commands, and they do not wait.
            _ if spec.blocks => !matches!(spec.name, "blmpop" | "bzmpop" | "xread" | "xreadgroup"),
            _ => {
                spec.admin
                    || matches!(command.innermost().0.group, Group::Scripting | Group::Transactions)
            }
        };
        if is_barred {
            return Err(Refusal::fixed("ERR This Redis command is not allowed from script").into());
        } else if self.is_read_only && spec.writes() {
            return Err(Refusal::fixed(
                "ERR Write commands are not allowed from read-only scripts.",
            )
            .into());
        } else if spec.blocks && spec.group == Group::Stream && has_block_option(args) {
            let name = printable(&command.words()[0]);
            let message =
                format!("ERR {name} command is not allowed with BLOCK option from scripts");
            return Err(Refusal::new(message).into());
        } else if spec.is_barrier {
            self.cx.require_barrier()?;
        }
        run::permit(self.cx, &command)?;
        match (spec.access, args) {
            (Access::Local(Local::Select), _) => self.db = args.db()?,
            (Access::Local(Local::Info), _) => return Ok(self.info(args)),
            (Access::Local(_), Args([])) => return Ok(Reply::status("PONG")),
            (Access::Local(_), _) => return Ok(Reply::Bulk(args.bytes()?.clone())),
            _ => return run::run(self.cx, &command),
        }
        Ok(Reply::OK)
    }

    /// A script may run on any node, so its `INFO` has only what is the same on all of them.
    fn info(&self, Args(wanted): Args<'_>) -> Reply {
        let version = self.cx.settings.features.redis_version();
        let sections = [
            ("Server", format!("redis_version:{version}\r\nredis_mode:standalone")),
            ("Replication", "role:master".to_owned()),
        ];
        let is_named =
            |name: &str| wanted.iter().any(|it| it.eq_ignore_ascii_case(name.as_bytes()));
        let wants_all =
            wanted.is_empty() || ["all", "default", "everything"].into_iter().any(is_named);
        let sections = sections.into_iter().filter(|(title, _)| wants_all || is_named(title));
        let texts = sections.map(|(title, fields)| format!("# {title}\r\n{fields}\r\n"));
        Reply::Text(Vec::from_iter(texts).join("\r\n"))
    }

    /// Converts the script's return value. The script may already have written, so a reply that is
    /// too large aborts the whole request.
    pub fn reply(&self, value: Value) -> Answer {
        let all = |items: Vec<Value>| {
            items.into_iter().map(|item| self.reply(item)).collect::<Result<_, _>>()
        };
        let bytes = match &value {
            Value::Bulk(text) | Value::Verbatim { text, .. } => text.len(),
            Value::Status(text) | Value::Error(text) | Value::BigNumber(text) => text.len(),
            _ => 0,
        };
        self.cx.charge_reply(bytes, "return less").map_err(|stop| match stop {
            Stop::Refuse(refusal) => Stop::Abort(refusal),
            stop => stop,
        })?;
        Ok(match value {
            Value::Nil => Reply::Nil,
            Value::Boolean(truth) => Reply::Boolean(truth),
            Value::Integer(number) => Reply::Integer(number),
            Value::Double(number) => Reply::Double(Score::new(number)),
            Value::BigNumber(digits) => Reply::BigNumber(digits),
            Value::Bulk(bytes) => Reply::Bulk(bytes),
            Value::Verbatim { text, .. } => {
                Reply::Text(String::from_utf8_lossy(&text).into_owned())
            }
            Value::Status(text) => Reply::Status(text.into()),
            Value::Error(text) => Refusal::from_text(text).into(),
            Value::Array(items) => Reply::Array(all(items)?),
            Value::Set(items) => Reply::Set(all(items)?),
            Value::Map(pairs) => {
                let pairs = pairs
                    .into_iter()
                    .map(|(key, value)| Ok((self.reply(key)?, self.reply(value)?)));
                Reply::Map(pairs.collect::<Result<_, Stop>>()?)
            }
        })
    }
}

impl asofkv_lua::Host for Host<'_, '_> {
    fn call(&mut self, words: Vec<Bytes>, protocol: Protocol) -> Result<Value, Halt> {
        // These replies stay inside the script, so they do not count against the size of the
        // request's reply.
        let (charged, db) = (self.cx.usage.reply_bytes.replace(0), self.cx.db);
        let answer = self.run(words);
        self.cx.usage.reply_bytes.set(charged);
        self.cx.db = db;
        match answer {
            Ok(reply) => Ok(to_value(reply, protocol == Protocol::Resp3)),
            Err(Stop::Refuse(Refusal { text, .. })) => Ok(Value::Error(text.into_owned())),
            Err(stop) => {
                self.halted_by = Some(stop);
                Err(Halt)
            }
        }
    }

    fn permits(&mut self, words: Vec<Bytes>) -> Result<bool, String> {
        let command = Command::new(self.db, words)
            .map_err(|_| "ERR Invalid command passed to redis.acl_check_cmd()".to_owned())?;
        Ok(self.cx.user.is_none_or(|user| {
            rights::permit(user, &self.cx.settings.feeds, &command, self.cx.is_past).is_ok()
        }))
    }
}

fn has_block_option(Args(words): Args<'_>) -> bool {
    MovableKeys::stream_options(words).any(|(_, word)| word.eq_ignore_ascii_case(b"block"))
}

fn to_value(reply: Reply, is_resp3: bool) -> Value {
    let all = |items: Vec<Reply>| items.into_iter().map(|item| to_value(item, is_resp3)).collect();
    match reply.into_plain(is_resp3) {
        Reply::Status(text) => Value::Status(text.into_owned()),
        Reply::Error(Refusal { text, .. }) => Value::Error(text.into_owned()),
        Reply::Integer(number) => Value::Integer(number),
        Reply::Double(score) => Value::Double(score.number()),
        Reply::Decimal(digits) => digits.parse().map_or(Value::Nil, Value::Double),
        Reply::Bulk(bytes) => Value::Bulk(bytes),
        Reply::Text(text) => Value::Verbatim { format: *b"txt", text: text.into() },
        Reply::Array(items) => Value::Array(all(items)),
        Reply::Set(items) => Value::Set(all(items)),
        Reply::Map(pairs) => Value::Map(
            pairs
                .into_iter()
                .map(|(k, v)| (to_value(k, is_resp3), to_value(v, is_resp3)))
                .collect(),
        ),
        // No command that a script may call gives any other type of reply.
        _ => Value::Nil,
    }
}
