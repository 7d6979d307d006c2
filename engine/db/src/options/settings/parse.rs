//! Values as people type them.

use std::time::Duration;

use crate::base::error::{Error, Result};

/// Reads a size in bytes. Units are powers of 1,024 however they are spelled, as in Docker and the
/// JVM, so that `512M`, `512mb` and `512 MiB` never differ by surprise.
///
/// ```
/// use tierkv::settings::parse_size;
///
/// assert_eq!(parse_size("512mb")?, 512 << 20);
/// assert_eq!(parse_size("1.5 GiB")?, 3 << 29);
/// assert!(parse_size("1,5G").is_err());
/// # Ok::<(), tierkv::Error>(())
/// ```
pub fn parse_size(text: &str) -> Result<u64> {
    let scale = |unit: &str| {
        if matches!(unit, "" | "b" | "byte" | "bytes") {
            return Some(1);
        }
        let (prefix, rest) = unit.split_at_checked(1)?;
        let power = "kmgtp".find(prefix)? + 1;
        matches!(rest, "" | "b" | "i" | "ib").then_some(1 << (10 * power))
    };
    quantity(text, scale)
        .ok_or_else(|| Error::invalid(format!("{text:?} is not a size, such as 512MiB or 1.5G")))
}

/// Reads a time such as `20ms`, `1.5 s` or `1h30m`. A bare number is seconds.
///
/// ```
/// assert_eq!(tierkv::settings::parse_duration("1min30s")?.as_secs(), 90);
/// # Ok::<(), tierkv::Error>(())
/// ```
#[doc(hidden)]
pub fn parse_duration(text: &str) -> Result<Duration> {
    let scale = |unit: &str| match unit {
        "" => Some(1_000_000_000),
        unit => humantime::parse_duration(&format!("1{unit}")).ok()?.as_nanos().try_into().ok(),
    };
    // The second way takes one number in any case, with underscores or no digit before its point.
    let parsed = humantime::parse_duration(text).ok();
    let is_single = !text
        .trim_start_matches(|it: char| !it.is_alphabetic())
        .contains(|it: char| it.is_ascii_digit());
    parsed
        .or_else(|| quantity(text, scale).filter(|_| is_single).map(Duration::from_nanos))
        .ok_or_else(|| {
            Error::invalid(format!("{text:?} is not a time, such as 20ms, 90s or 1h30m"))
        })
}

/// These times are short, so `M` is not a month, and a bare number is too doubtful to be seconds.
pub(super) fn parse_short_duration(text: &str) -> Result<Duration> {
    if text.trim() != "0" && !text.contains(char::is_alphabetic) {
        return Err(Error::invalid(format!("{text:?} is not a time, such as 300ns, 20ms or 1.5s")));
    }
    parse_duration(&text.to_lowercase())
}

/// Reads `true`, `on`, `yes` or `1`, or their opposites, in any case.
#[doc(hidden)]
pub fn parse_switch(text: &str) -> Result<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err(Error::invalid(format!("{text:?} is neither true nor false"))),
    }
}

/// A decimal number times the scale of its unit, rounded down. The smallest unit takes no fraction.
fn quantity(text: &str, scale: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim().replace('_', "").to_lowercase();
    let digits = text.find(|it: char| !it.is_ascii_digit() && it != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(digits);
    let scale = scale(unit.trim_start())?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if scale == 1 && !fraction.is_empty() {
        return None;
    }
    let scaled = [whole, fraction].concat().parse::<u128>().ok()?.checked_mul(scale.into())?;
    (scaled / 10u128.checked_pow(fraction.len().try_into().ok()?)?).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_agrees() {
        let spellings =
            ["512M", "512mb", "512 MiB", "512Mi", " 0.5G\t", ".5gb", "536_870_912", "512\u{a0}MB"];
        for text in spellings {
            assert_eq!(parse_size(text).unwrap(), 512 << 20, "{text}");
        }
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        let texts =
            ["", "M", ".", "-1", "1,5G", "1.024", "1.2.3M", "1e9", "5 é", "1MM", "99999999P"];
        for text in texts {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn every_spelling_of_a_time_agrees() {
        for text in ["90s", "1min30s", "1m 30s", "1.5m", "90 S", "90_000ms", ".025h", "90000000µs"]
        {
            assert_eq!(parse_duration(text).unwrap().as_millis(), 90_000, "{text}");
            assert_eq!(parse_short_duration(text).unwrap().as_millis(), 90_000, "{text}");
        }
        assert_eq!(parse_duration("90").unwrap().as_secs(), 90);
        assert_eq!(parse_short_duration("1M").unwrap().as_secs(), 60);
        assert_eq!(parse_short_duration("0").unwrap(), Duration::ZERO);
        assert!(parse_short_duration("300").is_err());
        for text in ["", "s", "-1s", "1x", "1,5s", "2h30"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
