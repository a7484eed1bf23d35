//! A RESP3 connection that delivers replies and pushes as one sequence. redis-rs delivers them
//! separately, which loses their order.

use std::io;

use redis::Value;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Address, resp};

/// A task does the reading and writing, so a cancelled call cannot leave half a frame behind.
/// Dropping this closes the connection.
pub struct Frames {
    commands: UnboundedSender<Vec<u8>>,
    arrived: UnboundedReceiver<Value>,
}

impl Frames {
    pub async fn connect(address: &Address) -> io::Result<Self> {
        let stream = address.dial(resp::PORT, address.access.uses_tls).await?;
        let (input, mut output) = tokio::io::split(stream);
        let (commands, mut unsent) = unbounded_channel::<Vec<u8>>();
        let (arrivals, arrived) = unbounded_channel();
        let write = async move {
            while let Some(command) = unsent.recv().await {
                output.write_all(&command).await?;
                output.flush().await?;
            }
            io::Result::Ok(())
        };
        let read = async move {
            let mut input = BufReader::new(input);
            while arrivals.send(read_frame(&mut input).await?).is_ok() {}
            io::Result::Ok(())
        };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = write => {}
                _ = read => {}
            }
        });
        Ok(Self { commands, arrived })
    }

    /// If the connection has ended, the next read says so.
    pub fn send(&self, words: &[&str]) {
        _ = self.commands.send(redis::Cmd::new().arg(words).get_packed_command());
    }

    /// Waits for a frame. Returns `None` once the connection has ended.
    pub async fn next(&mut self) -> Option<Value> {
        self.arrived.recv().await
    }

    /// Returns what [`Frames::next`] would, or `None` if it would have to wait.
    pub fn try_next(&mut self) -> Option<Option<Value>> {
        match self.arrived.try_recv() {
            Err(TryRecvError::Empty) => None,
            received => Some(received.ok()),
        }
    }
}

/// Reads up to the end of one frame, and has redis-rs parse it.
async fn read_frame(input: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Value> {
    let (mut frame, mut missing_values) = (Vec::new(), 1);
    while missing_values > 0 {
        missing_values -= 1;
        let start = frame.len();
        if input.read_until(b'\n', &mut frame).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let length = String::from_utf8_lossy(&frame[start + 1..]).trim_end().parse::<u32>();
        match (frame[start], length.map(u64::from)) {
            (b'*' | b'~' | b'>', Ok(length)) => missing_values += length,
            (b'%', Ok(length)) => missing_values += 2 * length,
            (b'$' | b'=' | b'!', Ok(length)) => {
                (&mut *input).take(length + 2).read_to_end(&mut frame).await?;
            }
            _ => {}
        }
    }
    redis::parse_redis_value(&frame).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use redis::PushKind;

    use super::*;

    #[tokio::test]
    async fn replies_and_pushes_keep_their_order_and_a_torn_frame_is_an_error() {
        let mut input: &[u8] =
            b"$3\r\na\nb\r\n>2\r\n$10\r\ninvalidate\r\n_\r\n%1\r\n+k\r\n*0\r\n$5\r\nab";
        let expected = [
            Value::BulkString(b"a\nb".to_vec()),
            Value::Push { kind: PushKind::Invalidate, data: vec![Value::Nil] },
            Value::Map(vec![(Value::SimpleString("k".into()), Value::Array(Vec::new()))]),
        ];
        for frame in expected {
            assert_eq!(read_frame(&mut input).await.unwrap(), frame);
        }
        assert!(read_frame(&mut input).await.is_err());
    }
}
