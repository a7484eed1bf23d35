//! The formats of the values that commands compute with: numbers, scores, positions and stream entries.

pub mod geohash;
pub mod list_position;
mod long_double;
mod score;
pub mod stream_entry;

pub use self::long_double::LongDouble;
pub use self::score::Score;

/// Reads an integer as strictly as Redis does: no plus sign, spaces or leading zeroes.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}
