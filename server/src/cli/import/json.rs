//! JSON lines, as `export` writes them.

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;

use super::{
    lines::Lines,
    record::{Record, Records, expiry, from_hex, text},
};

pub struct JsonLines(pub Lines);

/// A member that is not known may be from a newer tierkv, and must not be lost in silence.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a key and a value")]
struct Line {
    key: Option<String>,
    key_hex: Option<String>,
    value: Option<String>,
    value_hex: Option<String>,
    expires_at_ms: Option<u64>,
}

impl Records for JsonLines {
    fn next(&mut self) -> Result<Option<Record>> {
        if !self.0.advance_to_text()? {
            return Ok(None);
        }
        let line = self.0.number();
        parse(self.0.split().0, line).map(Some).with_context(|| format!("line {line}"))
    }
}

fn parse(bytes: &[u8], line: u64) -> Result<Record> {
    let text = text(bytes)?;
    if !text.trim_start().starts_with('{') {
        bail!("each line must be one JSON object, with a key and a value");
    }
    let members: Line = serde_json::from_str(text).map_err(|error| {
        // Its own line number is always 1.
        let why = error.to_string();
        anyhow!(
            "{}, at column {}",
            why.rsplit_once(" at line ").map_or(&*why, |it| it.0),
            error.column()
        )
    })?;
    Ok(Record {
        line,
        key: either("key", members.key, members.key_hex)?,
        value: either("value", members.value, members.value_hex)?.into(),
        expires_at: members.expires_at_ms.and_then(expiry),
    })
}

fn either(name: &str, plain: Option<String>, hex: Option<String>) -> Result<Vec<u8>> {
    match (plain, hex) {
        (Some(plain), None) => Ok(plain.into()),
        (None, Some(hex)) => from_hex(name, hex.as_bytes()),
        _ => bail!("it needs either a {name} or a {name}_hex, as a string"),
    }
}
