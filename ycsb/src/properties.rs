//! YCSB's properties: read from files and `-p` flags, then taken one by one with their checks.
//!
//! Taking a property removes it, so whatever is left at the end is unknown.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use java_properties::{LineContent, PropertiesIter};
use tierkv::settings::decode_text;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Properties of YCSB's that change nothing for a key-value store measured with HDR histograms.
const WITHOUT_EFFECT: &[&str] = &[
    "columnfamily",
    "db",
    "discardscannedrecord",
    "dotransactions",
    "histogram.buckets",
    "maxscanrate",
    "readallfieldsbyname",
    "scanoptimelimit",
    "table",
    "timeseries.granularity",
];

/// One property as it was given.
#[derive(Clone, Debug)]
pub(crate) struct Property {
    pub name: String,
    pub value: String,
    /// The file and line, unless it came from a flag.
    origin: Option<String>,
}

impl Property {
    /// An error that names this property, where it was set, and what is wrong with it.
    pub fn refuse(&self, reason: impl Display) -> anyhow::Error {
        anyhow!("{}{}={:?}: {reason}", self.place(), self.name.escape_debug(), self.value)
    }

    fn place(&self) -> String {
        self.origin.as_ref().map_or_else(String::new, |origin| format!("{origin}: "))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Properties {
    given: BTreeMap<String, Property>,
    /// Names that were asked for, to suggest in place of a misspelt one.
    known: Vec<String>,
    warnings: Vec<String>,
}

impl Properties {
    /// Reads Java properties from `text`. Later values replace earlier ones.
    pub fn read(&mut self, text: &str, source: &str) -> Result<()> {
        for line in PropertiesIter::new_with_encoding(text.as_bytes(), encoding_rs::UTF_8) {
            let line = line.with_context(|| format!("{source} is not a properties file"))?;
            let origin = format!("{source}, line {}", line.line_number());
            if let LineContent::KVPair(name, value) = line.consume_content() {
                self.insert(&name, &value, Some(origin));
            }
        }
        Ok(())
    }

    /// Sets a property from `NAME=VALUE`.
    pub fn assign(&mut self, assignment: &str) -> Result<()> {
        match assignment.split_once('=') {
            Some((name, value)) if !name.trim().is_empty() => self.set(name, value),
            _ => bail!("-p takes NAME=VALUE, not {assignment:?}"),
        }
        Ok(())
    }

    pub fn set(&mut self, name: &str, value: impl Display) {
        self.insert(name, &value.to_string(), None);
    }

    fn insert(&mut self, name: &str, value: &str, origin: Option<String>) {
        let (name, value) = (name.trim().to_owned(), value.trim().to_owned());
        if !name.is_empty() {
            self.given.insert(name.clone(), Property { name, value, origin });
        }
    }

    pub fn take(&mut self, name: &str) -> Option<Property> {
        self.known.push(name.to_owned());
        self.given.remove(name)
    }

    pub fn take_prefixed(&mut self, prefix: &str) -> Vec<Property> {
        let taken = self.given.extract_if(.., |name, _| name.starts_with(prefix));
        taken.map(|(_, property)| property).collect()
    }

    /// Takes a property through `parse`, whose error becomes the reason for refusing it.
    pub fn parsed<T, E: Display>(
        &mut self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let Some(property) = self.take(name) else { return Ok(None) };
        parse(&property.value).map(Some).map_err(|reason| property.refuse(format!("{reason:#}")))
    }

    pub fn integer(&mut self, name: &str, allowed: RangeInclusive<u64>) -> Result<Option<u64>> {
        self.parsed(name, |text| {
            text.parse().ok().filter(|number| allowed.contains(number)).ok_or_else(|| {
                format!("expected a whole number from {} to {}", allowed.start(), allowed.end())
            })
        })
    }

    pub fn number(&mut self, name: &str, allowed: RangeInclusive<f64>) -> Result<Option<f64>> {
        self.parsed(name, |text| {
            text.parse().ok().filter(|number| allowed.contains(number)).ok_or_else(|| {
                format!("expected a number from {} to {}", allowed.start(), allowed.end())
            })
        })
    }

    pub fn flag(&mut self, name: &str) -> Result<Option<bool>> {
        self.choice(name, &[("true", true), ("false", false)])
    }

    pub fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.parsed(name, |text| {
            let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
            chosen.map(|&(_, value)| value).ok_or_else(|| {
                let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
                format!("expected one of {}", words.join(", "))
            })
        })
    }

    /// Notes that `property` was read but will not be followed.
    pub fn warn(&mut self, property: &Property, reason: impl Display) {
        self.warnings.push(property.refuse(reason).to_string());
    }

    /// A warning that concerns no single property.
    pub fn note(&mut self, warning: &str) {
        self.warnings.push(warning.to_owned());
    }

    /// The warnings so far, and one for each property that nothing took.
    pub fn into_warnings(mut self) -> Vec<String> {
        for property in self.given.values() {
            let name = property.name.as_str();
            if WITHOUT_EFFECT.contains(&name) {
                continue;
            }
            let likeness =
                |known: &str| strsim::normalized_levenshtein(&name.to_lowercase(), known);
            let nearest = self.known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let hint = match nearest {
                Some(known) if likeness(known) >= 0.75 => format!("; did you mean {known}?"),
                _ => String::new(),
            };
            self.warnings.push(format!("{}unknown property {name:?}{hint}", property.place()));
        }
        self.warnings
    }
}

/// Reads a small text file, however an editor saved it.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than 1 MiB");
        // Java reads such files as Latin-1, so people have comments in their own code pages.
        Ok(decode_text(&bytes).or_else(|_| decode_text(&without_comments(&bytes)))?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Keeps the line ends, so that errors name the right line.
fn without_comments(bytes: &[u8]) -> Vec<u8> {
    let lines = bytes.split_inclusive(|&byte| byte == b'\n');
    let kept = lines.map(|line| match line.trim_ascii_start() {
        [b'#' | b'!', ..] => b"\n",
        _ => line,
    });
    kept.flatten().copied().collect()
}

#[cfg(test)]
impl Properties {
    /// Properties from `NAME=VALUE` words.
    pub fn of(assignments: &str) -> Self {
        let mut properties = Self::default();
        assignments.split_whitespace().for_each(|word| properties.assign(word).unwrap());
        properties
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn java_syntax_is_understood() {
        let mut properties = Properties::default();
        let text = "! remark\n# remark\na : 1  \nb 2\nc=3\\\n  4\nd=caf\\u00e9 é\na=5\t\n";
        properties.read(text, "file").unwrap();
        let values = ["a", "b", "c", "d"].map(|name| properties.take(name).unwrap().value);
        assert_eq!(values, ["5", "2", "34", "café é"]);
    }

    #[test]
    fn a_bad_value_is_refused_with_its_name_and_line() {
        let mut properties = Properties::default();
        properties.read("\nfieldcount=ten\n", "mine").unwrap();
        assert_eq!(
            properties.integer("fieldcount", 1..=9).unwrap_err().to_string(),
            "mine, line 2: fieldcount=\"ten\": expected a whole number from 1 to 9"
        );
    }

    #[test]
    fn not_a_number_is_in_no_range() {
        assert!(Properties::of("x=NaN").number("x", 0.0..=1.0).is_err());
    }

    #[test]
    fn unknown_properties_are_warned_of_with_the_nearest_name() {
        let mut properties = Properties::of("recordcont=5 table=t colour=red");
        properties.take("recordcount");
        assert_eq!(
            properties.into_warnings(),
            [
                "unknown property \"colour\"",
                "unknown property \"recordcont\"; did you mean recordcount?"
            ]
        );
    }
}
