//! The syntax of RocksDB's option strings: `name=value;name={name=value;name=value}`.

use std::collections::BTreeMap;

/// The values of `text` by name, each with its braces. The last of a repeated name counts.
pub(crate) fn split(text: &str) -> Result<BTreeMap<&str, &str>, String> {
    let mut rest = text.trim();
    while unbraced(rest).len() < rest.len() {
        rest = unbraced(rest);
    }
    let mut values = BTreeMap::new();
    while !rest.is_empty() {
        let (name, after_name) = rest.split_at(rest.find(['=', ';', '{', '}']).unwrap_or(0));
        let name = name.trim();
        let Some(value) = after_name.strip_prefix('=').filter(|_| !name.is_empty()) else {
            return Err(format!("expected name=value at {rest:?}"));
        };
        let value = value.trim_start();
        let length = if value.starts_with('{') {
            braced_length(value).ok_or_else(|| format!("the braces of {name} are not closed"))?
        } else {
            value.find(';').unwrap_or(value.len())
        };
        values.insert(name, value[..length].trim_end());
        rest = match value[length..].trim_start() {
            "" => "",
            more => more.strip_prefix(';').ok_or_else(|| format!("expected ; after {name}"))?,
        };
    }
    Ok(values)
}

/// What is inside the braces that enclose all of `value`, or else `value`.
pub(super) fn unbraced(value: &str) -> &str {
    if value.starts_with('{') && braced_length(value) == Some(value.len()) {
        value[1..value.len() - 1].trim()
    } else {
        value
    }
}

/// The length of `text` up to and including the brace that closes its first.
fn braced_length(text: &str) -> Option<usize> {
    let mut depth = 0;
    let last = text.bytes().position(|byte| {
        depth += i64::from(byte == b'{') - i64::from(byte == b'}');
        depth == 0
    });
    Some(last? + 1)
}

/// The whole number that `value` begins with. RocksDB too ignores what follows, but for a unit.
pub(super) fn leading_number(value: &str) -> Option<i128> {
    let unsigned = value.strip_prefix(['+', '-']).unwrap_or(value);
    let rest = unsigned.trim_start_matches(|it: char| it.is_ascii_digit());
    value[..value.len() - rest.len()].parse().ok()
}
