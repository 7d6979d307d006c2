//! Whether an option may have a value.

use super::lists::{self, Allowed, OBJECTS, RESTRICTED};
use super::spelling::TABLE;
use super::syntax::{leading_number, split, unbraced};

pub(super) enum Verdict {
    Accepted,
    /// It must not reach RocksDB, where it could replace one of tierkv's own objects.
    Redundant,
    /// With the promise that it would break.
    Refused(&'static str),
    Unknown,
}

/// Judges an option by the name that `spelling` gives it.
pub(super) fn judge(name: &str, value: &str) -> Verdict {
    let restricted = RESTRICTED.iter().find_map(|&(names, allowed, reason)| {
        let rest = names.split_whitespace().find_map(|it| after_option(name, it))?;
        Some((rest, allowed, reason))
    });
    let Some((rest, allowed, reason)) = restricted else {
        return if is_free(name) { Verdict::Accepted } else { Verdict::Unknown };
    };
    // RocksDB takes the value of most `object.property` for the name of a new object.
    if !matches!(rest, "" | ".id") {
        return Verdict::Refused(reason);
    }
    let value = identity(value);
    match allowed {
        Allowed::Unchanged(values) if values.contains(&value) => Verdict::Redundant,
        Allowed::OneOf(values) if values.contains(&value) => Verdict::Accepted,
        Allowed::AtLeast(least) if leading_number(value).is_some_and(|it| it >= least) => {
            Verdict::Accepted
        }
        _ => Verdict::Refused(reason),
    }
}

/// What follows `option` in `name`, if that is the option or one of its properties.
pub(super) fn after_option<'a>(name: &'a str, option: &str) -> Option<&'a str> {
    name.strip_prefix(option).filter(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// A plain value, or the kind of object that `kind:size` or `{id=kind;property=value}` makes.
fn identity(value: &str) -> &str {
    let value = unbraced(value);
    let id = split(value).ok().and_then(|properties| properties.get("id").copied());
    match id.unwrap_or(value).split_once(':') {
        Some((kind, size)) if !kind.is_empty() && size.parse::<u64>().is_ok() => kind,
        _ => id.unwrap_or(value),
    }
}

/// Whether the option exists and may have any value.
fn is_free(name: &str) -> bool {
    let lists = |names: &str, name: &str| names.split_whitespace().any(|it| it == name);
    if OBJECTS.split_whitespace().any(|object| after_option(name, object).is_some()) {
        return true;
    }
    if let Some(name) = name.strip_prefix(TABLE) {
        return lists(lists::TABLE, name) || lists(lists::RETIRED_TABLE, name);
    }
    let (head, field) = name.split_once('.').map_or((name, None), |(it, rest)| (it, Some(rest)));
    match lists::STRUCTS.iter().find(|(structs, _)| lists(structs, head)) {
        Some((_, fields)) => field.is_none_or(|field| lists(fields, field)),
        None => {
            [lists::DATABASE, lists::FAMILY, lists::RETIRED].iter().any(|names| lists(names, name))
        }
    }
}
