//! Keys and values as people type and read them.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::Args;
use serde_json::{Map, Value};
use tierkv_proto::{Client, KeyRange};

use super::{
    escapes::{escape, unescape},
    exit::Usage,
};

/// The flags of every subcommand that handles keys.
#[derive(Args)]
pub struct Data {
    /// The namespace [default: the default one]
    #[arg(short, long, value_name = "NAME")]
    namespace: Option<String>,
    /// Keys and values are hexadecimal, as given and as printed
    #[arg(long)]
    pub hex: bool,
    /// Keys and values are given as `scan` prints them, with \\, \t, \n, \r and \xNN
    #[arg(long, conflicts_with = "hex")]
    pub escaped: bool,
    /// Print JSON, one object a line; bytes that are not UTF-8 appear as key_hex or value_hex
    #[arg(long)]
    pub json: bool,
}

impl Data {
    pub fn scope(&self, client: &Client) -> Client {
        client.with_namespace(self.namespace.clone().unwrap_or_default())
    }

    /// For a subcommand that takes its namespace as an argument.
    pub fn scope_named(&self, client: &Client, name: &str) -> Result<Client> {
        ensure!(
            self.namespace.as_deref().is_none_or(|flag| flag == name),
            Usage("--namespace and the argument name different namespaces".into())
        );
        Ok(client.with_namespace(name))
    }

    pub fn parse(&self, argument: &OsStr) -> Result<Bytes> {
        self.parse_bytes(argument.as_bytes().to_vec())
    }

    /// A key that was copied from this command's output. Text that cannot have been printed
    /// stands for itself.
    pub fn parse_printed(&self, argument: &OsStr) -> Result<Bytes> {
        let text = argument.as_bytes();
        match unescape(text) {
            Ok(key) if !self.hex && !self.json && escape(&key).as_bytes() == text => Ok(key.into()),
            _ => self.parse(argument),
        }
    }

    pub fn parse_bytes(&self, mut bytes: Vec<u8>) -> Result<Bytes> {
        if self.escaped {
            return Ok(unescape(&bytes).map_err(|why| Usage(why.into()))?.into());
        }
        if !self.hex {
            return Ok(bytes.into());
        }
        bytes.retain(|byte| !byte.is_ascii_whitespace());
        let digits = bytes.strip_prefix(b"0x").unwrap_or(&bytes);
        Ok(hex::decode(digits).map_err(|why| Usage(format!("not hexadecimal: {why}")))?.into())
    }

    /// Bytes as part of a line.
    pub fn show(&self, bytes: &[u8]) -> String {
        if self.hex { hex::encode(bytes) } else { escape(bytes) }
    }

    /// Adds the member `name`, or `name_hex`.
    pub fn add_json(&self, object: &mut Map<String, Value>, name: &str, bytes: &[u8]) {
        match std::str::from_utf8(bytes) {
            Ok(text) if !self.hex => object.insert(name.into(), text.into()),
            _ => object.insert(format!("{name}_hex"), hex::encode(bytes).into()),
        };
    }
}

/// The flags that choose a range of keys.
#[derive(Args)]
pub struct Range {
    /// Only keys that begin with this
    #[arg(short, long)]
    prefix: Option<OsString>,
    /// The lowest key, inclusive
    #[arg(long, value_name = "KEY")]
    start: Option<OsString>,
    /// The highest key, exclusive
    #[arg(long, value_name = "KEY")]
    end: Option<OsString>,
}

impl Range {
    pub fn parse(&self, data: &Data) -> Result<KeyRange> {
        let bound = |bound: &Option<OsString>| data.parse(bound.as_deref().unwrap_or_default());
        Ok(KeyRange::prefix(bound(&self.prefix)?)
            .from(bound(&self.start)?)
            .until(bound(&self.end)?))
    }
}
