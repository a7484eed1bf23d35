//! Splits the stream that a master sends after its snapshot into commands.
//!
//! Each command is an array of strings in RESP. A replica's offset is the number of bytes that it has
//! applied, so this counts them exactly.

use std::io::{self, BufRead, ErrorKind, Read};

/// What each word is taken to cost in addition to its contents.
const WORD_BYTES: u64 = 32;
const MAX_LINE_BYTES: u64 = 32;

#[derive(Debug, PartialEq, Eq)]
pub struct ReplicatedCommand {
    /// There is at least one word, unless the command is too large.
    pub words: Vec<Vec<u8>>,
    /// Whether the later words have been left out, because they exceed the limit.
    pub is_too_large: bool,
    /// How much of the stream the command takes.
    pub bytes: u64,
}

impl ReplicatedCommand {
    /// Fails with [`ErrorKind::UnexpectedEof`] if the stream ends before the command does.
    pub fn read(stream: &mut impl BufRead, max_bytes: usize) -> io::Result<Self> {
        let mut command = Self { words: Vec::new(), is_too_large: false, bytes: 0 };
        let mut room = max_bytes as u64;
        let count = command.read_length(stream, b'*')?;
        for _ in 0..Some(count).filter(|&count| count > 0).ok_or_else(malformed)? {
            let length = command.read_length(stream, b'$')?;
            let (mut word, mut contents) = (Vec::new(), stream.by_ref().take(length));
            command.is_too_large |= length + WORD_BYTES > room;
            if command.is_too_large {
                io::copy(&mut contents, &mut io::sink())?;
            } else {
                room -= length + WORD_BYTES;
                word.resize(length as usize, 0);
                contents.read_exact(&mut word)?;
                command.words.push(word);
            }
            let mut end = [0; 2];
            stream.read_exact(&mut end)?;
            (end == *b"\r\n").then_some(()).ok_or_else(malformed)?;
            command.bytes += length + 2;
        }
        Ok(command)
    }

    fn read_length(&mut self, stream: &mut impl BufRead, marker: u8) -> io::Result<u64> {
        let mut line = Vec::new();
        let bytes = stream.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? as u64;
        if bytes < MAX_LINE_BYTES && !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.bytes += bytes;
        let digits = line.strip_prefix(&[marker]).and_then(|rest| rest.strip_suffix(b"\r\n"));
        let length = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse::<u32>().ok());
        length.map(u64::from).ok_or_else(malformed)
    }
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the replication stream is malformed")
}

#[cfg(test)]
mod tests {
    use super::*;

    const SET: &[u8] = b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$4\r\na\r\nb\r\n";

    #[test]
    fn a_command_is_measured_exactly_even_if_it_is_too_large_to_keep() -> io::Result<()> {
        let (words, bytes) = (vec![b"SET".to_vec(), vec![], b"a\r\nb".to_vec()], SET.len() as u64);
        let stream = &mut &SET.repeat(2)[..];
        let start = ReplicatedCommand { words: words[..2].to_vec(), is_too_large: true, bytes };
        assert_eq!(ReplicatedCommand::read(stream, 100)?, start);
        let whole = ReplicatedCommand { words, is_too_large: false, bytes };
        assert_eq!(ReplicatedCommand::read(stream, 103)?, whole);
        Ok(())
    }

    #[test]
    fn an_early_end_is_told_from_a_malformed_command() {
        let failure =
            |mut bytes: &[u8]| ReplicatedCommand::read(&mut bytes, 200).map_err(|it| it.kind());
        (0..SET.len())
            .for_each(|end| assert_eq!(failure(&SET[..end]), Err(ErrorKind::UnexpectedEof)));
        for bytes in [&b"*0\r\n"[..], b"+OK\r\n", b"*1\r\n$-1\r\n", b"*1\r\n$1\r\nabc"] {
            assert_eq!(failure(bytes), Err(ErrorKind::InvalidData));
        }
    }
}
