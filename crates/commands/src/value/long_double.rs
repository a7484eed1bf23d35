//! The 80-bit floats that Redis uses on x86-64. With them, `INCRBYFLOAT` prints the same digits as
//! Redis.

use std::fmt::Write;

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

const MAX_TEXT_BYTES: usize = 5 << 10;
const FRACTION_DIGITS: usize = 17;

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Accepts any text that C's `strtold` reads in full, except NaN and numbers that overflow or
    /// underflow to zero.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        let mut text = text.to_ascii_lowercase();
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if unsigned == "inf" || unsigned == "infinity" {
            let infinity = X87DoubleExtended::INFINITY;
            return Some(Self(if text.starts_with('-') { -infinity } else { infinity }));
        }
        let (digits, radix, marker) = match unsigned.strip_prefix("0x") {
            Some(hexadecimal) => (hexadecimal, 16, 'p'),
            None => (unsigned, 10, 'e'),
        };
        let (mantissa, exponent) = digits.split_once(marker).unwrap_or((digits, "0"));
        let all_digits =
            |text: &str, radix| !text.is_empty() && text.chars().all(|c| c.is_digit(radix));
        if !all_digits(&mantissa.replacen('.', "", 1), radix)
            || !all_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)
        {
            return None;
        }
        if radix == 16 && !digits.contains(marker) {
            text += "p0";
        }
        let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn to_double(self) -> f64 {
        let double: Double = self.0.convert(&mut false).value;
        f64::from_bits(double.to_bits() as u64)
    }

    /// `None` if the sum is not finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some((self.0 + other.0).value).filter(|sum| sum.is_finite()).map(Self)
    }

    /// Formats the number without an exponent, rounded to 17 places and without trailing zeroes.
    pub fn format(self) -> String {
        const EXPONENT_BIAS: i32 = 16383 + 63;
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff) - EXPONENT_BIAS);
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => doubled(mantissa, doublings),
            Err(_) => halved(mantissa, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits }
    }
}

fn halved(mantissa: u64, halvings: u32) -> String {
    let scale = 10u128.pow(FRACTION_DIGITS as u32);
    let scaled = u128::from(mantissa) * scale;
    let halvings = halvings.min(u128::BITS - 1);
    let (mut units, remainder) = (scaled >> halvings, scaled % (1 << halvings));
    let half = 1 << (halvings - 1);
    if remainder > half || (remainder == half && units % 2 == 1) {
        units += 1;
    }
    let text = format!("{}.{:0FRACTION_DIGITS$}", units / scale, units % scale);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn doubled(mantissa: u64, mut doublings: u32) -> String {
    const LIMB: u128 = 10u128.pow(18);
    // The limbs are in base 10^18, with the least significant first.
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while doublings > 0 {
        let (shift, mut carry) = (doublings.min(32), 0);
        for limb in &mut limbs {
            let value = (*limb << shift) + carry;
            (*limb, carry) = (value % LIMB, value / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        doublings -= shift;
    }
    let mut text = String::new();
    for limb in limbs.iter().rev() {
        let _ = write!(text, "{limb:018}");
    }
    text.trim_start_matches('0').to_owned()
}
