//! Checks that every script in `scripts.txt`, every library in `libraries.txt`, and many random
//! patterns give the same reply here as in a real Redis.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use asofkv_lua::{
    Failure, Function, Halt, Host, Protocol, Script, Value, call_function, inspect_library, run,
    sha1_hex,
};
use bytes::Bytes;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

struct Redis {
    connection: BufReader<UnixStream>,
    _server: Server,
    _directory: tempfile::TempDir,
}

impl Redis {
    fn start() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket);
        command.current_dir(&directory).stdout(Stdio::null());
        let server = Server(command.spawn().expect("redis-server 7.0 is installed"));
        let deadline = Instant::now() + Duration::from_secs(20);
        let connection = loop {
            match UnixStream::connect(&socket) {
                Ok(connection) => break BufReader::new(connection),
                Err(error) => assert!(Instant::now() < deadline, "{error}"),
            }
            std::thread::yield_now();
        };
        Self { connection, _server: server, _directory: directory }
    }

    fn send(&mut self, words: &[impl AsRef<[u8]>]) -> Value {
        let mut request = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.connection.get_mut().write_all(&request).unwrap();
        self.receive()
    }

    fn receive(&mut self) -> Value {
        let mut line = String::new();
        self.connection.read_line(&mut line).unwrap();
        let (kind, text) = line.strip_suffix("\r\n").unwrap().split_at(1);
        let count = text.parse().unwrap_or(0);
        match (kind, text) {
            ("_", _) | ("$" | "*", "-1") => Value::Nil,
            ("#", _) => Value::Boolean(text == "t"),
            (":", _) => Value::Integer(text.parse().unwrap()),
            (",", _) => Value::Double(text.parse().unwrap()),
            ("(", _) => Value::BigNumber(text.into()),
            ("+", _) => Value::Status(text.into()),
            ("-", _) => Value::Error(text.into()),
            ("*", _) => Value::Array((0..count).map(|_| self.receive()).collect()),
            ("~", _) => Value::Set((0..count).map(|_| self.receive()).collect()),
            ("%", _) => Value::Map((0..count).map(|_| (self.receive(), self.receive())).collect()),
            _ => {
                let mut body = vec![0; count + 2];
                self.connection.read_exact(&mut body).unwrap();
                let body = Bytes::from(body).slice(..count);
                if kind == "$" {
                    return Value::Bulk(body);
                }
                Value::Verbatim { format: body[..3].try_into().unwrap(), text: body.slice(4..) }
            }
        }
    }

    /// Runs a script both here and in Redis. Returns a description if the replies differ.
    fn compare(&mut self, source: &str, args: [&str; 2]) -> Option<String> {
        self.send(&["HELLO", "3"]);
        self.send(&["FLUSHALL"]);
        let expected = self.send(&["EVAL", source, "1", "key", args[0], args[1]]);
        self.send(&["FLUSHALL"]);
        let script = Script { sha: &sha1_hex(source.as_bytes()), source: source.as_bytes() };
        let words = args.map(|arg| Bytes::copy_from_slice(arg.as_bytes()));
        let deadline = Instant::now() + Duration::from_secs(60);
        let actual = match run(script, &["key".into()], &words, deadline, self) {
            Err(Failure::Compile(text)) => Value::Error(text),
            other => other.unwrap(),
        };
        (actual != expected)
            .then(|| format!("{source} {args:?}\n  Redis: {expected:?}\n  here:  {actual:?}\n"))
    }

    /// Loads a library and calls its functions, both here and in Redis. Returns a description of
    /// the first difference.
    fn compare_library(&mut self, source: &str) -> Option<String> {
        let differ = |expected: Value, actual: Value| {
            (actual != expected)
                .then(|| format!("{source}\n  Redis: {expected:?}\n  here:  {actual:?}\n"))
        };
        self.send(&["HELLO", "3"]);
        self.send(&["FUNCTION", "FLUSH"]);
        let loaded = self.send(&["FUNCTION", "LOAD", source]);
        let deadline = Instant::now() + Duration::from_secs(60);
        let mut library = match inspect_library(source.as_bytes(), deadline) {
            Err(Failure::Compile(text)) => return differ(loaded, Value::Error(text)),
            other => other.unwrap(),
        };
        library.functions.sort_by(|a, b| a.name.cmp(&b.name));
        let listed = Value::Array(library.functions.iter().map(listing).collect());
        let difference =
            differ(loaded, bulk(&library.name)).or_else(|| differ(self.functions(), listed));
        let script = Script { sha: &sha1_hex(source.as_bytes()), source: source.as_bytes() };
        difference.or_else(|| {
            library.functions.iter().find_map(|Function { name, .. }| {
                self.send(&["HELLO", "3"]);
                self.send(&["FLUSHALL"]);
                let expected = self.send(&["FCALL", name, "1", "key", "7", "b"]);
                self.send(&["FLUSHALL"]);
                let (keys, args) = (["key".into()], ["7".into(), "b".into()]);
                differ(expected, call_function(script, name, &keys, &args, deadline, self).unwrap())
            })
        })
    }

    /// Returns the functions of the only library in `FUNCTION LIST`, sorted by name.
    fn functions(&mut self) -> Value {
        let Value::Array(mut libraries) = self.send(&["FUNCTION", "LIST"]) else { panic!() };
        let Some(Value::Map(mut fields)) = libraries.pop() else { panic!() };
        let Some((_, Value::Array(mut functions))) = fields.pop() else { panic!() };
        functions.sort_by_key(|function| format!("{function:?}"));
        Value::Array(functions)
    }
}

fn bulk(text: &str) -> Value {
    Value::Bulk(Bytes::copy_from_slice(text.as_bytes()))
}

/// Describes a function as `FUNCTION LIST` does.
fn listing(function: &Function) -> Value {
    let flags = function.flags.iter().map(|&flag| Value::Status(flag.into()));
    Value::Map(vec![
        (bulk("name"), bulk(&function.name)),
        (bulk("description"), function.description.clone().map_or(Value::Nil, Value::Bulk)),
        (bulk("flags"), Value::Set(flags.collect())),
    ])
}

/// Expands the abbreviations that `libraries.txt` explains.
fn expand(line: &str) -> String {
    let function = |body| format!("LIB REG('f', function(keys, args, ...) {body} end)");
    line.strip_prefix("RUN ")
        .map_or(line.into(), function)
        .replace("ONE", "REG('f', function() return 1 end)¶")
        .replace("REG", "redis.register_function")
        .replace("LIB", "#!lua name=lib¶")
        .replace('¶', "\n")
}

impl Host for Redis {
    fn call(&mut self, words: Vec<Bytes>, protocol: Protocol) -> Result<Value, Halt> {
        self.send(&["HELLO", if protocol == Protocol::Resp3 { "3" } else { "2" }]);
        Ok(self.send(&words))
    }

    fn permits(&mut self, words: Vec<Bytes>) -> Result<bool, String> {
        let unknown = || "ERR Invalid command passed to redis.acl_check_cmd()".into();
        (words[0] != "nope").then_some(true).ok_or_else(unknown)
    }
}

#[test]
fn scripts_agree() {
    let mut redis = Redis::start();
    let lines = include_str!("scripts.txt").lines();
    let scripts = lines.filter(|line| !line.is_empty() && !line.starts_with("--"));
    let differences: String =
        scripts.filter_map(|line| redis.compare(&line.replace('¶', "\n"), ["7", "b"])).collect();
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn libraries_agree() {
    let mut redis = Redis::start();
    let lines = include_str!("libraries.txt").lines();
    let libraries = lines.filter(|line| !line.is_empty() && !line.starts_with("--"));
    let differences: String = libraries
        .chain(["#!lua name=a\r¶ONE", "#!lua name=a\0b¶ONE", "#!lua\t\x0b'name=a'\x0c¶ONE"])
        .filter_map(|line| redis.compare_library(&expand(line)))
        .collect();
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn libraries_see_the_same_globals() {
    let globals = "_G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo \
        getmetatable ipairs load loadstring math next pairs pcall rawequal rawget rawset redis \
        select setmetatable string struct table tonumber tostring type unpack xpcall KEYS ARGV \
        debug dofile getfenv io loadfile newproxy print require setfenv";
    let members = "acl_check_cmd breakpoint call debug error_reply log pcall register_function \
        replicate_commands set_repl setresp sha1hex status_reply LOG_DEBUG LOG_VERBOSE LOG_NOTICE \
        LOG_WARNING REDIS_VERSION REDIS_VERSION_NUM REPL_ALL REPL_AOF REPL_REPLICA REPL_SLAVE";
    let members = members.split(' ').map(|member| format!("redis.{member}"));
    let mut redis = Redis::start();
    for name in globals.split(' ').map(String::from).chain(members) {
        for line in [format!("LIB local _ = {name} ONE"), format!("RUN return type({name})")] {
            assert_eq!(redis.compare_library(&expand(&line)), None);
        }
    }
}

#[test]
fn random_patterns_agree() {
    const SCRIPT: &str = "local s, p = ARGV[1], ARGV[2]
        local function all() local t = {} for a, b in s:gmatch(p) do t[#t + 1] = {a, b} end return t end
        return {{pcall(string.find, s, p)}, {pcall(string.match, s, p, -4)}, {pcall(all)},
            {pcall(string.gsub, s, p, '<%1>')}, {pcall(string.gsub, s, p, {a = 1, b = false}, 2)}}";
    let pieces = "a a b . . %a %d %S * * + - ? ( ) (.) (a*) () [ab] [^a] [a-c] []] [%d-] [ ^ $ % %1 \
        %b() %f[a]";
    let pieces: Vec<_> = pieces.split(' ').collect();
    let mut state = 1_u64;
    let mut draw = |from: &[&str], most: usize| {
        let mut below = |bound: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % bound
        };
        (0..below(most + 1)).map(|_| from[below(from.len())]).collect::<String>()
    };
    let mut redis = Redis::start();
    for _ in 0..3000 {
        let text = draw(&["a", "a", "b", "1", " ", "(", ")", "]", "-"], 9);
        assert_eq!(redis.compare(SCRIPT, [&text, &draw(&pieces, 5)]), None);
    }
}
