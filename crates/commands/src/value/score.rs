//! The scores of sorted sets. Other doubles in replies use the same type.

use std::fmt;

use asofkv_store::Member;

use crate::Refusal;
use crate::value::LongDouble;

const SIGN: u64 = 1 << 63;

/// A double, encoded so that the bits sort in numeric order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score(pub(crate) u64);

impl Score {
    pub fn new(number: f64) -> Self {
        // Adding zero makes -0 and 0 the same.
        let bits = (number + 0.0).to_bits();
        Self(if bits & SIGN == 0 { bits | SIGN } else { !bits })
    }

    pub fn number(self) -> f64 {
        f64::from_bits(if self.0 & SIGN == 0 { !self.0 } else { self.0 & !SIGN })
    }

    /// The score of a member. A member of a plain set has the score 1.
    pub(crate) fn of(member: &Member) -> Self {
        Self::from_value(member.value())
    }

    pub(crate) fn from_value(value: &[u8]) -> Self {
        value.first_chunk().map_or(Self::new(1.0), |bits| Self(u64::from_be_bytes(*bits)))
    }

    pub(crate) fn member(self, name: &[u8]) -> Member {
        Member::new(name, 0, &self.0.to_be_bytes())
    }

    /// Refuses a number that a double is too large or too small for.
    pub(crate) fn parse(text: &[u8]) -> Result<Self, Refusal> {
        let mut mantissa = text.iter().take_while(|byte| !b"eEpP".contains(byte));
        let is_in_range = |number: &f64| {
            (number.is_normal() || number.is_subnormal())
                || !mantissa.any(|digit| (b'1'..=b'9').contains(digit))
        };
        parse_double(text).filter(is_in_range).map(Self::new).ok_or(Refusal::NOT_A_FLOAT)
    }

    /// Parses a score as leniently as Redis parses the end of a range, or a weight in `SORT`.
    pub(crate) fn parse_leniently(text: &[u8]) -> Option<Self> {
        let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
        if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()) }
            .map(Self::new)
    }
}

fn parse_double(text: &[u8]) -> Option<f64> {
    let decimal = str::from_utf8(text).ok()?.parse().ok();
    decimal.or_else(|| LongDouble::parse(text).map(LongDouble::to_double)).filter(|n| !n.is_nan())
}

/// Formats a score like C's `%.17g`.
impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const DIGITS: i32 = 17;
        fn trimmed(text: &str) -> &str {
            if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
        }
        let number = self.number();
        if number.fract() == 0.0 && number.abs() < 1e15 {
            return write!(f, "{}", number as i64);
        }
        let scientific = format!("{number:.*e}", DIGITS as usize - 1);
        let Some((mantissa, exponent)) = scientific.split_once('e') else {
            return f.write_str(&scientific.to_lowercase());
        };
        match exponent.parse().map_err(|_| fmt::Error)? {
            exponent @ -4..DIGITS => {
                f.write_str(trimmed(&format!("{number:.*}", (DIGITS - 1 - exponent) as usize)))
            }
            exponent => write!(f, "{}e{exponent:+03}", trimmed(mantissa)),
        }
    }
}
