//! A minimal RESP client. It keeps each reply's exact type, so that tests can compare replies with
//! Redis's.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::WAIT_TIMEOUT;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// A one-line reply, with its marker: `+`, `-`, `:` or `_`, or `$` or `*` for a nil.
    Line(char, String),
    Bulk(char, Vec<u8>),
    /// An array, a set, a push or a map. A map's keys and values alternate.
    List(char, Vec<Value>),
}

impl Value {
    #[track_caller]
    pub fn items(&self) -> &[Value] {
        let Value::List(_, items) = self else { panic!("not a list: {self}") };
        items
    }

    #[track_caller]
    pub fn number(&self) -> i64 {
        self.to_string()
            .trim_start_matches(':')
            .parse()
            .unwrap_or_else(|_| panic!("not a number: {self}"))
    }

    /// Returns a field of a map reply, such as a version from `HISTORY`.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Value {
        &self
            .items()
            .chunks(2)
            .find(|pair| pair[0] == name)
            .unwrap_or_else(|| panic!("no {name} in {self}"))[1]
    }

    #[track_caller]
    pub fn assert_error(&self, start: &str) {
        assert!(self.to_string().starts_with(&format!("-{start}")), "expected {start}, got {self}");
    }
}

/// Prints `+OK`, `-ERR ...`, `:1`, `nil`, a string's own text, or `[a b]`. Tests compare replies in
/// this form.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Line('$' | '*' | '_', _) => write!(f, "nil"),
            Value::Line(marker, text) => write!(f, "{marker}{text}"),
            Value::Bulk(_, bytes) => write!(f, "{}", String::from_utf8_lossy(bytes)),
            Value::List(_, items) => {
                write!(f, "[{}]", items.iter().map(Value::to_string).collect::<Vec<_>>().join(" "))
            }
        }
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        format!("{self}").as_str() == *text
    }
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn connect(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
        stream.set_write_timeout(Some(WAIT_TIMEOUT))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
        let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
        for word in words.iter().map(AsRef::as_ref) {
            bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        bytes
    }

    fn encode_line(line: &str) -> Vec<u8> {
        Self::encode(&line.split(' ').collect::<Vec<_>>())
    }

    /// Sends a command whose words are separated by single spaces.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> Value {
        self.try_call(line).unwrap()
    }

    /// Sends a command without waiting for its reply.
    pub fn send_line(&mut self, line: &str) {
        self.send(&Self::encode_line(line)).unwrap();
    }

    pub fn try_call(&mut self, line: &str) -> io::Result<Value> {
        self.send(&Self::encode_line(line))?;
        self.receive()
    }

    #[track_caller]
    pub fn call_words(&mut self, words: &[impl AsRef<[u8]>]) -> Value {
        self.send(&Self::encode(words)).and_then(|()| self.receive()).unwrap()
    }

    /// Sends all the commands before it reads a reply, and returns the replies as one list.
    #[track_caller]
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Value {
        let commands: Vec<_> =
            lines.into_iter().map(|line| Self::encode_line(line.as_ref())).collect();
        self.send(&commands.concat()).unwrap();
        Value::List('*', commands.iter().map(|_| self.receive().unwrap()).collect())
    }

    /// Runs the commands in a `MULTI`, and returns their replies.
    #[track_caller]
    pub fn transaction<const N: usize>(
        &mut self,
        lines: impl IntoIterator<Item = impl Into<String>>,
    ) -> [Value; N] {
        let lines = ["MULTI".to_owned()].into_iter().chain(lines.into_iter().map(Into::into));
        let replies = self.pipeline(lines.chain(["EXEC".to_owned()]));
        replies.items()[N + 1].items().to_vec().try_into().unwrap()
    }

    /// Returns a field of `INFO`.
    pub fn info(&mut self, name: &str) -> Option<String> {
        let info = self.try_call("INFO").ok()?.to_string();
        info.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.to_owned()))
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    pub fn receive(&mut self) -> io::Result<Value> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        let (marker, text) =
            line.strip_suffix("\r\n").ok_or(io::ErrorKind::UnexpectedEof)?.split_at(1);
        let marker = marker.chars().next().unwrap();
        Ok(match (marker, text.parse::<usize>()) {
            ('$' | '=', Ok(len)) => {
                let mut bytes = vec![0; len + 2];
                self.0.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(len), b"\r\n");
                Value::Bulk(marker, bytes)
            }
            ('*' | '~' | '%' | '>', Ok(len)) => {
                let len = if marker == '%' { 2 * len } else { len };
                Value::List(marker, (0..len).map(|_| self.receive()).collect::<io::Result<_>>()?)
            }
            _ => Value::Line(marker, text.to_owned()),
        })
    }

    pub fn is_closed(&mut self) -> bool {
        self.receive().is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof)
    }
}
