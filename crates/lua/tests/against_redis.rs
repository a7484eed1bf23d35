//! Checks that every script in `scripts.txt`, and many random patterns, give the same reply here as
//! in a real Redis.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use asofkv_lua::{Failure, Halt, Host, Protocol, Script, Value, run, sha1_hex};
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
