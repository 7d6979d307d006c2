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

pub(super) fn parse_duration(text: &str) -> Result<Duration> {
    let scale = |unit: &str| match unit {
        "ns" => Some(1),
        "us" | "µs" => Some(1_000),
        "ms" => Some(1_000_000),
        "s" => Some(1_000_000_000),
        "m" | "min" => Some(60_000_000_000),
        "h" => Some(3_600_000_000_000),
        "" if text.trim() == "0" => Some(1),
        _ => None,
    };
    let invalid = || Error::invalid(format!("{text:?} is not a time, such as 300ns, 20ms or 1.5s"));
    quantity(text, scale).map(Duration::from_nanos).ok_or_else(invalid)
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
    fn a_time_needs_its_unit() {
        assert_eq!(parse_duration("1.5 ms").unwrap(), Duration::from_micros(1500));
        assert_eq!(parse_duration("0").unwrap(), Duration::ZERO);
        assert!(parse_duration("300").is_err());
    }
}
