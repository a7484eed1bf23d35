//! The formats of the values that commands compute with: numbers, scores and stream entries.

mod long_double;
mod score;
pub mod stream_entry;

pub use self::long_double::LongDouble;
pub use self::score::Score;
