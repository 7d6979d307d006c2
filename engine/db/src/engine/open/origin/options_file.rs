//! Writes an OPTIONS file with only the names that the other RocksDB knows.

use super::formats::is_format;
use crate::engine::open::saved_options::{SavedOptions, unescape};
use crate::options::user_options::split;
use crate::parts::catalog::DEFAULT_NAME;

const HEADING: &str =
    "# tierkv closed this database, and put back the options that it came with.\n";

/// They may lead to another database's files, above all from a backup.
const PATHS: [&str; 2] = ["wal_dir", "db_log_dir"];

/// Whether no other program has written to the database since tierkv closed it.
pub(in crate::engine::open) fn was_handed_back(saved: &SavedOptions) -> bool {
    saved.text.starts_with(HEADING)
}

/// The options of `original`, with the column families and the formats of `current`.
pub(super) fn bring_up_to_date(original: &SavedOptions, current: &SavedOptions) -> String {
    let mut text = HEADING.to_owned();
    for title in current.titles() {
        let section = unescape(title);
        // A new column family has the default one's formats, but not its filters or operators.
        let is_new = !original.has_section(&section);
        let model = match section.split_once(' ') {
            Some((kind, _)) if is_new => format!("{kind} \"{DEFAULT_NAME}\""),
            _ => section.clone(),
        };
        let now = |option| current.entries(&section).find(|&(name, _)| name == option);
        // RocksDB leaves this out while it is empty, so the model need not have it.
        let per_level = now("compression_per_level").map(|(name, it)| (name, it.to_owned()));
        let entries = original.entries(&model).filter_map(|(name, old)| {
            if describes_files(name) {
                let (_, new) = now(name).filter(|_| name != "compression_per_level")?;
                return Some((name, with_fields_of(old, new)));
            }
            (!is_new && !PATHS.contains(&name)).then(|| (name, old.to_owned()))
        });
        text += &format!("\n[{title}]\n");
        text.extend(entries.chain(per_level).map(|(name, value)| format!("  {name}={value}\n")));
    }
    text
}

fn describes_files(option: &str) -> bool {
    is_format(option) || option == "num_levels"
}

/// `new`, less the fields that its struct has gained since `old` was written.
fn with_fields_of(old: &str, new: &str) -> String {
    match (split(old), split(new)) {
        (Ok(old), Ok(mut new)) => {
            new.retain(|name, _| old.contains_key(name));
            let fields: String = new.iter().map(|(name, it)| format!("{name}={it};")).collect();
            format!("{{{fields}}}")
        }
        // The struct is in the old form without names.
        (Err(_), Ok(_)) => old.to_owned(),
        (_, Err(_)) => new.to_owned(),
    }
}
