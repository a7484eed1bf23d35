//! Converts and formats Lua's numbers in the same way as C.

use mlua::Value as LuaValue;

/// Returns a value as a double. Lua 5.1 has only doubles, but mlua presents whole ones as integers.
pub fn of(value: &LuaValue) -> Option<f64> {
    match *value {
        LuaValue::Integer(integer) => Some(integer as f64),
        LuaValue::Number(number) => Some(number),
        _ => None,
    }
}

/// Converts like a C cast on x86-64: a number that does not fit becomes `i64::MIN`.
pub fn truncate(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// Formats like `printf("%.*g", digits, number)`, for 1 to 17 digits.
pub fn format(number: f64, digits: usize) -> String {
    if !number.is_finite() {
        let sign = if number.is_sign_negative() { "-" } else { "" };
        return format!("{sign}{}", if number.is_nan() { "nan" } else { "inf" });
    }
    if number != 0.0 && number.fract() == 0.0 && number.abs() < 10f64.powi(digits as i32) {
        return (number as i64).to_string();
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..digits as i32).contains(&exponent) {
        let decimals = (digits as i32 - 1 - exponent) as usize;
        without_trailing_zeros(&format!("{number:.decimals$}")).into()
    } else {
        format!("{}e{exponent:+03}", without_trailing_zeros(mantissa))
    }
}

fn without_trailing_zeros(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}
