//! Durations, addresses and bytes as users type and read them.

use std::ops::Range;
use std::time::Duration;

/// Far above any real use, and low enough that no sum of durations overflows.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// `50us`, `1.5 s`, `2MS` or `0`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let plain = text.trim().to_lowercase().replace(['µ', 'μ'], "u");
    match humantime::parse_duration(&plain) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("{text:?} is over the limit of 365 days")),
        Err(_) => Err(format!(
            "{text:?} is not a duration; give a number and a unit, such as 50us, 5ms, 2s or 20min"
        )),
    }
}

/// Decimal, or hexadecimal after `0x`.
pub fn number(text: &str) -> Result<u32, String> {
    let plain = text.trim().to_lowercase();
    plain
        .strip_prefix("0x")
        .map_or_else(|| plain.parse(), |digits| u32::from_str_radix(digits, 16))
        .map_err(|_| format!("{text:?} is not an address or a length; write it as 400 or 0x190"))
}

/// `0x7f00..0x8000`, the end excluded.
pub fn range(text: &str) -> Result<Range<u32>, String> {
    let hint = || format!("{text:?} is not a range; write it as 0x7f00..0x8000, the end excluded");
    let (start, end) = text.split_once("..").ok_or_else(hint)?;
    let range = number(start).map_err(|_| hint())?..number(end).map_err(|_| hint())?;
    if range.is_empty() { Err(hint()) } else { Ok(range) }
}

/// `03 01 90`.
pub fn hex_bytes(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ")
}

/// The reverse of [`hex_bytes`]. The error is the word that is not a byte.
pub fn bytes_from_hex(text: &str) -> Result<Vec<u8>, &str> {
    let byte = |word: &str| {
        let digits = word.strip_prefix("0x").or(word.strip_prefix("0X")).unwrap_or(word);
        let plain = digits.len() <= 2 && !digits.starts_with('+');
        u8::from_str_radix(digits, 16).ok().filter(|_| plain)
    };
    text.split_whitespace().map(|word| byte(word).ok_or(word)).collect()
}

/// Three significant digits, or every whole one.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        ..9.995 => format!("{value:.2}"),
        ..99.95 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

/// A time given in microseconds, in the unit that suits it.
pub fn time(microseconds: f64) -> String {
    match microseconds {
        0.0 => "0".into(),
        ..0.9995 => format!("{:.0} ns", microseconds * 1e3),
        ..999.5 => format!("{} us", figure(microseconds)),
        ..999_500.0 => format!("{} ms", figure(microseconds / 1e3)),
        _ => format!("{} s", figure(microseconds / 1e6)),
    }
}

/// `1 page`, `2 pages`.
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The word that selects this choice on the command line.
pub fn name_of(choice: &impl clap::ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit_in_any_case() {
        assert_eq!(duration("500MS"), Ok(Duration::from_millis(500)));
        assert_eq!(duration("50 µs"), Ok(Duration::from_micros(50)));
        assert_eq!(duration("1.5s"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        for bad in ["5", "", "-1s", "1,5s", "2years", "99999999999999999999s"] {
            assert!(duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn ranges_are_half_open_and_never_empty() {
        assert_eq!(range("0X7F00 .. 32768"), Ok(0x7f00..0x8000));
        for bad in ["5..5", "9..1", "0x10", "1..=2", "1-2"] {
            assert!(range(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn times_take_the_unit_that_suits_them() {
        let shown = [0.0, 0.013, 32.04, 999.7, 1.9e6].map(time);
        assert_eq!(shown, ["0", "13 ns", "32.0 us", "1.00 ms", "1.90 s"]);
    }
}
