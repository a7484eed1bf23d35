//! Decompresses LZF, which Redis applies to strings of more than 20 bytes.
//!
//! The `lzf` crate is deprecated, and allocates the announced length before it reads any data.

use crate::error::{Error, ensure};
use crate::input::Input;

const WRONG_LENGTH: &str = "a compressed string has the wrong length";

/// Returns exactly `length` bytes. The buffer grows only as the data produces them.
pub fn decompress(compressed: &[u8], length: usize) -> Result<Vec<u8>, Error> {
    let mut input = Input::new(compressed);
    let mut output = Vec::new();
    while let Ok(control) = input.byte() {
        let (high, low) = (usize::from(control >> 5), control & 0x1f);
        if high == 0 {
            let literal = input.take(u64::from(low) + 1)?;
            make_room(&mut output, literal.len(), length)?;
            output.extend_from_slice(literal);
            continue;
        }
        let count = high + 2 + if high == 7 { input.byte()?.into() } else { 0 };
        let distance = usize::from(u16::from_be_bytes([low, input.byte()?])) + 1;
        ensure(distance <= output.len(), "a compressed string refers to bytes before its start")?;
        make_room(&mut output, count, length)?;
        // A match that is longer than its distance repeats the bytes that it has just produced.
        let (start, end) = (output.len() - distance, output.len() + count);
        while output.len() < end {
            output.extend_from_within(start..output.len().min(start + end - output.len()));
        }
    }
    ensure(output.len() == length, WRONG_LENGTH)?;
    Ok(output)
}

/// Makes room for `count` more bytes. The capacity doubles, but never passes `length`.
fn make_room(output: &mut Vec<u8>, count: usize, length: usize) -> Result<(), Error> {
    let missing = length - output.len();
    ensure(count <= missing, WRONG_LENGTH)?;
    if count > output.capacity() - output.len() {
        output.reserve_exact(output.len().clamp(count, missing));
    }
    Ok(())
}
