//! The TOML file.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result, anyhow, bail};
use toml::{Spanned, Value};

use super::{Config, table};
use crate::text_file;

/// Applies the file's settings. An error names the file and the line.
pub fn apply(config: &mut Config, path: &Path) -> Result<()> {
    apply_text(config, &text_file::read(path)?)
        .map_err(|error| anyhow!("{}, {error:#}", path.display()))
}

fn apply_text(config: &mut Config, text: &str) -> Result<()> {
    let line = |offset: usize| {
        format!("line {}", 1 + text.bytes().take(offset).filter(|&it| it == b'\n').count())
    };
    let entries: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        anyhow!("{}: {}", line(error.span().map_or(0, |span| span.start)), error.message())
    })?;
    let mut entries: Vec<_> = entries.into_iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    for (key, value) in entries {
        apply_entry(config, key.get_ref(), &value).with_context(|| line(key.span().start))?;
    }
    Ok(())
}

fn apply_entry(config: &mut Config, key: &str, value: &Value) -> Result<()> {
    let name = key.replace('-', "_");
    if value.is_table() {
        bail!("[{key}] is a section, but every setting goes at the top level");
    }
    if !table::all().any(|setting| setting.name == name) {
        let likeness = |known: &str| strsim::damerau_levenshtein(known, &name.to_lowercase());
        match table::all().map(|setting| setting.name).min_by_key(|known| likeness(known)) {
            Some(known) if likeness(known) <= 2 => {
                bail!("unknown setting {key:?}; did you mean {known}?")
            }
            _ => bail!("unknown setting {key:?}; `tierkv serve --help` lists them"),
        }
    }
    match (name.as_str(), value) {
        ("device" | "devices", Value::Array(paths)) => paths.iter().try_for_each(|path| {
            table::apply(
                config,
                "device",
                path.as_str().context("each device is a path in quotes")?.as_ref(),
            )
        }),
        (_, Value::String(text)) => table::apply(config, &name, text.as_ref()),
        ("join", Value::Array(members)) => {
            let members: Option<Vec<_>> = members.iter().map(Value::as_str).collect();
            table::apply(
                config,
                &name,
                members.context("each member is HOST:PORT")?.join(",").as_ref(),
            )
        }
        (_, Value::Array(_)) => bail!("{name} takes one value, not a list"),
        (_, Value::Integer(number)) => table::apply(config, &name, number.to_string().as_ref()),
        (_, Value::Boolean(switch)) => table::apply(config, &name, switch.to_string().as_ref()),
        _ => bail!("{name} takes a whole number, true, false or text in quotes"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(text: &str) -> String {
        format!("{:#}", apply_text(&mut Config::default(), text).unwrap_err())
    }

    #[test]
    fn each_fault_is_named_with_its_line() {
        let faults = [
            ("memroy = \"1G\"", "unknown setting \"memroy\"; did you mean memory?"),
            ("colour = 1", "unknown setting \"colour\""),
            ("memory = \"lots\"", "memory: \"lots\" is not a size"),
            ("memory = 1.5", "memory takes a whole number"),
            ("memory = 512M", "quote"),
            ("dir = \"other\"", "duplicate"),
            ("listen = 7420", "listen: \"7420\" is not a usable HOST:PORT"),
            ("max_streams = 0", "max_streams: \"0\""),
            ("devices = [1]", "each device is a path"),
            ("[server]\nthreads = 1", "[server] is a section"),
        ];
        for (fault, expected) in faults {
            let refusal = refusal(&format!("# first\ndir = \"data\"\n{fault}\n"));
            assert!(refusal.starts_with("line 3: ") && refusal.contains(expected), "{refusal}");
        }
    }

    #[test]
    fn the_shipped_file_shows_every_setting_with_a_valid_value() {
        let uncommented: String = (include_str!("../../dist/tierkv.toml").lines())
            .map(|line| {
                line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)
            })
            .flat_map(|line| [line, "\n"])
            .collect();
        apply_text(&mut Config::default(), &uncommented).unwrap();
        for setting in table::all().filter(|setting| setting.name != "device") {
            assert!(uncommented.contains(&format!("\n{} = ", setting.name)), "{}", setting.name);
        }
    }
}
