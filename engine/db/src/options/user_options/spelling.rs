//! Gives each option one name, however the string spells it.
//!
//! A field of a struct is `struct.field`, and a table option is `block_based_table_factory.option`.

use std::collections::BTreeMap;

use super::syntax::{split, unbraced};

/// Begins the name of every option of the block-based table.
pub(crate) const TABLE: &str = "block_based_table_factory.";

/// With a dot after it, each of these reaches the options of the table that is in use.
const TABLE_FACTORIES: [&str; 3] =
    ["block_based_table_factory", "table_factory", "plain_table_factory"];

const STRUCTS: [&str; 6] = [
    "compression_opts",
    "bottommost_compression_opts",
    "blob_compression_opts",
    "compaction_options_fifo",
    "compaction_options_universal",
    "block_based_table_factory.metadata_cache_options",
];

const ALIASES: [(&str, &str); 2] = [
    ("memtable", "memtable_factory"),
    ("memtable_veirfy_per_key_checksum_on_seek", "memtable_verify_per_key_checksum_on_seek"),
];

/// Values by the one name of their option.
pub(super) type Settings = BTreeMap<String, String>;

pub(super) fn parse(text: &str) -> Result<Settings, String> {
    let mut settings = Settings::new();
    for (name, value) in split(text)? {
        add(&mut settings, name, value)?;
    }
    Ok(settings)
}

/// The option string that sets exactly `settings`.
pub(super) fn join(settings: &Settings) -> String {
    let (mut text, mut table) = (String::new(), String::new());
    for (name, value) in settings {
        match name.strip_prefix(TABLE) {
            Some(name) => table += &format!("{name}={value};"),
            None => text += &format!("{name}={value};"),
        }
    }
    if table.is_empty() { text } else { format!("{text}block_based_table_factory={{{table}}}") }
}

fn add(settings: &mut Settings, name: &str, value: &str) -> Result<(), String> {
    let (head, field) = name.split_once('.').map_or((name, None), |(it, rest)| (it, Some(rest)));
    match field {
        Some(field) if TABLE_FACTORIES.contains(&head) => add_to_table(settings, field, value),
        None if TABLE_FACTORIES.contains(&head) && head != "plain_table_factory" => {
            if !value.contains('=') {
                return add_to_table(settings, "id", unbraced(value));
            }
            split(value)?.iter().try_for_each(|(name, value)| add_to_table(settings, name, value))
        }
        _ => {
            let alias = ALIASES.iter().find(|(alias, _)| *alias == head);
            let rest = &name[head.len()..];
            add_fields(settings, format!("{}{rest}", alias.map_or(head, |it| it.1)), value)
        }
    }
}

fn add_to_table(settings: &mut Settings, name: &str, value: &str) -> Result<(), String> {
    match name.strip_prefix("BlockBasedTable.").unwrap_or(name) {
        "id" => add_fields(settings, "table_factory".to_owned(), value),
        name => add_fields(settings, format!("{TABLE}{name}"), value),
    }
}

fn add_fields(settings: &mut Settings, name: String, value: &str) -> Result<(), String> {
    // A struct may also be given in an old form without names, such as `-14:3:0`.
    if STRUCTS.contains(&name.as_str()) && value.contains('=') {
        let fields = split(value)?.into_iter();
        settings.extend(fields.map(|(field, value)| (format!("{name}.{field}"), value.into())));
    } else {
        settings.insert(name, value.to_owned());
    }
    Ok(())
}
