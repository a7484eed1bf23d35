//! Splits a client's bytes into commands, however those bytes are divided into packets.

use asofkv_commands::{limits, parse_integer};
use bytes::{Buf, Bytes, BytesMut};

use super::inline::split_words;

/// This is enough for a type marker, any 64-bit number and a line ending.
const HEADER_BYTES: usize = 32;

/// After any of these errors the stream cannot be trusted, so the connection is closed.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    BadCount,
    #[error("invalid multibulk length: a command is limited to a million arguments")]
    TooManyArguments,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("invalid bulk length")]
    BadLength,
    #[error("invalid bulk length: a value is limited to 16 MiB")]
    ValueTooLarge,
    #[error("a request is limited to 64 MiB")]
    RequestTooLarge,
    #[error("unauthenticated bulk length: before AUTH, a command is limited to 16 KiB")]
    TooLargeBeforeLogin,
    #[error("expected CRLF after a bulk string")]
    Unterminated,
    #[error("too big inline request: it is limited to 64 KiB")]
    InlineTooLarge,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    /// A web page can make a browser post to this port, with commands in the body.
    #[error("this port speaks RESP, not HTTP")]
    Http,
}

/// Holds the words of a command that has only partly arrived. It allocates only for bytes that have
/// arrived, not for announced sizes.
#[derive(Default)]
pub struct Parser {
    pub is_anonymous: bool,
    words: Vec<Bytes>,
    words_missing: usize,
    bytes: usize,
}

impl Parser {
    /// Returns the next command's words, of which there is at least one. Returns `None` if more
    /// bytes are needed.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
        while self.words_missing == 0 {
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {
                    let Some((count, len)) = header(input, ProtocolError::BadCount)? else {
                        return Ok(None);
                    };
                    input.advance(len);
                    self.start(usize::try_from(count).unwrap_or(0))?;
                }
                Some(_)
                    if self.is_anonymous
                        && input
                            .get(..=limits::ANONYMOUS_BYTES)
                            .is_some_and(|start| !start.contains(&b'\n')) =>
                {
                    return Err(ProtocolError::TooLargeBeforeLogin);
                }
                Some(_) => match inline(input)? {
                    Some(words) if words.is_empty() => {}
                    words => return Ok(words),
                },
            }
        }
        while self.words_missing > 0 {
            let Some(word) = self.bulk(input)? else { return Ok(None) };
            self.bytes += word.len();
            self.words.push(word);
            self.words_missing -= 1;
        }
        Ok(Some(std::mem::take(&mut self.words)))
    }

    /// Whether the next byte of input starts a command.
    pub fn is_between_commands(&self) -> bool {
        self.words_missing == 0
    }

    fn start(&mut self, count: usize) -> Result<(), ProtocolError> {
        if count > limits::REQUEST_ARGUMENTS {
            return Err(ProtocolError::TooManyArguments);
        }
        (self.words, self.words_missing, self.bytes) =
            (Vec::with_capacity(count.min(16)), count, 0);
        Ok(())
    }

    fn bulk(&self, input: &mut BytesMut) -> Result<Option<Bytes>, ProtocolError> {
        if let Some(&other) = input.first().filter(|&&marker| marker != b'$') {
            return Err(ProtocolError::NotBulk(other));
        }
        let Some((len, header_len)) = header(input, ProtocolError::BadLength)? else {
            return Ok(None);
        };
        let len = usize::try_from(len).map_err(|_| ProtocolError::BadLength)?;
        // Empty words take memory too.
        if self.is_anonymous && self.bytes + len + 8 * self.words.len() > limits::ANONYMOUS_BYTES {
            return Err(ProtocolError::TooLargeBeforeLogin);
        } else if len > limits::VALUE_BYTES {
            return Err(ProtocolError::ValueTooLarge);
        } else if self.bytes + len > limits::REQUEST_BYTES {
            return Err(ProtocolError::RequestTooLarge);
        }
        match input.get(header_len + len..header_len + len + 2) {
            None => Ok(None),
            Some(b"\r\n") => {
                input.advance(header_len);
                let word = input.split_to(len).freeze();
                input.advance(2);
                Ok(Some(word))
            }
            Some(_) => Err(ProtocolError::Unterminated),
        }
    }
}

/// If the input starts with a complete and valid `GET key`, in the form that client libraries send,
/// returns the key and the rest of the input.
#[inline]
pub fn split_get(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, rest) = input.strip_prefix(b"*2\r\n$3\r\n")?.split_first_chunk::<3>()?;
    let rest = rest.strip_prefix(b"\r\n").filter(|_| name.eq_ignore_ascii_case(b"get"))?;
    let rest = Some(rest).filter(|rest| rest.starts_with(b"$"))?;
    let (len, header_len) = header(rest, ProtocolError::BadLength).ok()??;
    let len = usize::try_from(len).ok().filter(|&len| len <= limits::KEY_BYTES)?;
    let (key, rest) = rest[header_len..].split_at_checked(len)?;
    Some((key, rest.strip_prefix(b"\r\n")?))
}

/// The number in a line like `$5\r\n`, and the length of that line.
fn header(input: &[u8], invalid: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let Some(end) = input.iter().take(HEADER_BYTES).position(|&byte| byte == b'\n') else {
        return if input.len() < HEADER_BYTES { Ok(None) } else { Err(invalid) };
    };
    let number = input[1..end].strip_suffix(b"\r").and_then(parse_integer);
    number.map(|number| Some((number, end + 1))).ok_or(invalid)
}

fn inline(input: &mut BytesMut) -> Result<Option<Vec<Bytes>>, ProtocolError> {
    const WITH_CRLF: usize = limits::INLINE_BYTES + 2;
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(WITH_CRLF)]) else {
        return if input.len() < WITH_CRLF { Ok(None) } else { Err(ProtocolError::InlineTooLarge) };
    };
    let line = input.split_to(end + 1);
    // A file of commands may have been saved with a byte-order mark.
    let words = split_words(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line));
    let words = words.ok_or(ProtocolError::UnbalancedQuotes)?;
    let is_http = match &words[..] {
        // A web page can choose its HTTP method, so the request line could look like a `SET` or a
        // `DEL`.
        [_, path, version] if path.starts_with(b"/") && version.starts_with(b"HTTP/1.") => true,
        [name, ..] => name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:"),
        [] => false,
    };
    if is_http { Err(ProtocolError::Http) } else { Ok(Some(words)) }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    type Parsed = (Vec<Vec<Bytes>>, Option<ProtocolError>);

    fn parse_in_packets(bytes: &[u8], packet_len: usize) -> Parsed {
        let (mut parser, mut input, mut commands) =
            (Parser::default(), BytesMut::new(), Vec::new());
        for packet in bytes.chunks(packet_len) {
            input.extend_from_slice(packet);
            loop {
                match parser.next(&mut input) {
                    Ok(Some(words)) => commands.push(words),
                    Ok(None) => break,
                    Err(error) => return (commands, Some(error)),
                }
            }
        }
        (commands, None)
    }

    /// Random bytes alone would rarely get past the first line.
    fn nearly_resp() -> impl Strategy<Value = Vec<u8>> {
        let pieces = [
            "*",
            "$",
            "\r\n",
            "\n",
            "1",
            "2",
            "0",
            "-",
            "*2\r\n",
            "$1\r\na\r\n",
            "\"",
            "'",
            "\\",
            " ",
            "\\x",
        ];
        let piece = prop_oneof![
            4 => proptest::sample::select(pieces.to_vec()).prop_map(Vec::from),
            1 => vec(any::<u8>(), 0..40),
        ];
        vec(piece, 0..30).prop_map(|pieces| pieces.concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 5000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_bytes_parse_the_same_however_they_are_cut(bytes in nearly_resp(), cut in 1..20usize) {
            let whole = parse_in_packets(&bytes, usize::MAX);
            prop_assert!(whole.0.iter().all(|words| !words.is_empty()));
            prop_assert_eq!(parse_in_packets(&bytes, cut), whole);
        }

        #[test]
        fn the_short_path_takes_exactly_the_gets_that_the_parser_would(
            name in "[gG][eE][tT]|set",
            key in "[a\r\n]{0,3}",
            length in "0?[0-3]|-1",
            ending in "\r\n|\r|xx",
            rest in nearly_resp(),
        ) {
            let start = format!("*2\r\n$3\r\n{name}\r\n${length}\r\n{key}{ending}");
            let bytes = [start.as_bytes(), &rest].concat();
            let mut input = BytesMut::from(&bytes[..]);
            let words = Parser::default().next(&mut input).ok().flatten().filter(|_| name != "set");
            let expected = words.as_ref().map(|words| (&words[1][..], &input[..]));
            prop_assert_eq!(split_get(&bytes), expected);
        }

        #[test]
        fn any_commands_come_back_unchanged(
            commands in vec(vec(vec(any::<u8>(), 0..20), 1..5), 0..5),
            cut in 1..50usize,
        ) {
            let mut bytes = Vec::new();
            for words in &commands {
                bytes.extend(format!("*{}\r\n", words.len()).bytes());
                for word in words {
                    bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
                }
            }
            let expected = commands.into_iter().map(|words| words.into_iter().map(Bytes::from).collect());
            prop_assert_eq!(parse_in_packets(&bytes, cut), (expected.collect(), None));
        }
    }
}
