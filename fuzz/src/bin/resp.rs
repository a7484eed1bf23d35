//! Fuzzes the RESP parser, inline commands included.
//!
//! An input is a [`Client`]'s five settings, and then the bytes that the client sends.

#![no_main]

#[path = "../../../crates/gateway/src/resp"]
mod resp {
    pub mod inline;
    pub mod parser;
}

use asofkv_commands::limits::{ANONYMOUS_BYTES, INLINE_BYTES};
use asofkv_fuzz::{within_memory, write_seeds};
use bytes::{Bytes, BytesMut};
use libfuzzer_sys::fuzz_target;

use self::resp::parser::{Parser, ProtocolError, split_get};

/// The densest command takes two bytes of input, and a vector with room for four words.
const MEMORY_PER_BYTE: usize = 128;

type Command = Vec<Bytes>;
/// The commands, and the error that ended the connection.
type Parsed = (Vec<Command>, Option<ProtocolError>);

/// What a client sends, and how.
struct Client {
    is_anonymous: bool,
    bytes: Vec<u8>,
    /// The lengths of the first and the last packet. One more packet holds what lies between.
    outer_packets: [usize; 2],
}

impl Client {
    fn decode(input: &[u8]) -> Option<Self> {
        let (&[flags, repeated, shortfall, first, last], bytes) = input.split_first_chunk()?;
        // Mutation alone would not grow an input to a limit, so one byte may be repeated until the
        // line or the word is about that long.
        let limit = match flags >> 1 {
            1 => ANONYMOUS_BYTES,
            2 => INLINE_BYTES,
            _ => 0,
        };
        let (before, after) = bytes.split_at(bytes.len().min(repeated.into()));
        let padding = vec![*after.first().unwrap_or(&b'x'); limit.saturating_sub(shortfall.into())];
        Some(Self {
            is_anonymous: flags & 1 == 1,
            bytes: [before, &padding, after].concat(),
            outer_packets: [first.into(), last.into()],
        })
    }

    fn three_packets(&self) -> [&[u8]; 3] {
        let (first, rest) = self.bytes.split_at(self.outer_packets[0].min(self.bytes.len()));
        let (middle, last) = rest.split_at(rest.len().saturating_sub(self.outer_packets[1]));
        [first, middle, last]
    }
}

fn parse<'a>(is_anonymous: bool, packets: impl IntoIterator<Item = &'a [u8]>) -> Parsed {
    let (mut parser, mut input, mut commands) = (Parser::default(), BytesMut::new(), Vec::new());
    parser.is_anonymous = is_anonymous;
    for packet in packets {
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

fn as_array(words: &[Bytes]) -> Vec<u8> {
    let mut out = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        out.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    out
}

fn as_inline(words: &[Bytes]) -> Vec<u8> {
    words.iter().flat_map(|word| format!("\"{}\" ", word.escape_ascii()).into_bytes()).collect()
}

fn check(client: &Client) {
    let Client { is_anonymous, ref bytes, .. } = *client;
    let whole = within_memory(MEMORY_PER_BYTE * bytes.len(), || parse(is_anonymous, [&**bytes]));
    assert_eq!(parse(is_anonymous, client.three_packets()), whole);
    let is_short = bytes.len() < ANONYMOUS_BYTES / 2;
    if is_short {
        assert_eq!(parse(is_anonymous, bytes.chunks(1)), whole);
    }

    if let Some((key, rest)) = split_get(bytes) {
        let (mut parser, mut input) = (Parser::default(), BytesMut::from(&bytes[..]));
        let words = parser.next(&mut input).unwrap().unwrap();
        assert!(words[0].eq_ignore_ascii_case(b"get") && words[1..] == [key]);
        assert!(parser.is_between_commands() && input == rest);
    }

    for words in whole.0 {
        assert!(!words.is_empty());
        assert!(!is_anonymous || words.iter().map(Bytes::len).sum::<usize>() <= ANONYMOUS_BYTES);
        if is_short {
            assert_eq!(resp::inline::split_words(&as_inline(&words)).as_ref(), Some(&words));
        }
        assert_eq!(parse(false, [&*as_array(&words)]), (vec![words], None));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let set = ["SET", "price", "1 \"0\"\r\n\0"].map(Bytes::from);
    let streams = [
        [as_array(&set), b"*0\r\n*-1\r\n".into(), as_array(&set[..1])].concat(),
        [as_inline(&set), b"\r\nGET 'it\\'s'\n".into()].concat(),
        "\u{feff}PING\r\nGET / HTTP/1.1\r\nHost: a\r\n".into(),
        format!("*1\r\n${ANONYMOUS_BYTES}\r\nx\r\n").into(),
        as_array(&["GET", "price"].map(Bytes::from)).repeat(2),
        "*1000000\r\n$16777216\r\n".into(),
    ];
    let with_flags =
        |flags: u8| streams.iter().map(move |it| [&[flags, 12, 1, 3, 2], &**it].concat());
    (0..6).flat_map(with_flags).collect()
}

fuzz_target!(init: write_seeds(seeds()), |input| {
    if let Some(client) = Client::decode(input) {
        check(&client);
    }
});
