//! The file that says, for each namespace, where its values go.
//!
//! After the heading, a line has the user's choice, `scanned`, `compresses` and the namespace's
//! percent-encoded name. A `-` stands for each of the first three that does not apply.

use std::collections::BTreeMap;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tierkv_fs::Fs;

use crate::base::error::Result;
use crate::base::mutation::CLUSTER_FAMILY;
use crate::base::placement::ValuePlacement;
use crate::parts::files;
use crate::parts::text_format::TextFormat;

pub(crate) const PLACEMENT_FILE: &str = "PLACEMENT";
const DRAFT_FILE: &str = "PLACEMENT.unfinished";

const FORMAT: TextFormat = TextFormat {
    heading: "tierkv placement ",
    version: 1,
    advice: "Remove it to give every namespace the database's own placement of values",
};

/// What is remembered of one namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Placed {
    pub choice: Option<ValuePlacement>,
    pub is_scanned: bool,
    pub compresses: bool,
}

/// By the names of the namespaces. One that has nothing to remember is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Placements(BTreeMap<String, Placed>);

impl Placements {
    pub fn load(fs: &Fs, dir: &Path) -> Result<Self> {
        let path = dir.join(PLACEMENT_FILE);
        if !fs.exists(&path)? {
            return Ok(Self::default());
        }
        Self::parse(&files::read_text(fs, &path)?)
            .map_err(|it| it.context(format_args!("{path:?}")))
    }

    pub fn of(&self, namespace: &str) -> Placed {
        if namespace == CLUSTER_FAMILY {
            // Most log entries are trimmed before they reach a table.
            return Placed { choice: Some(ValuePlacement::Inline), ..Placed::default() };
        }
        self.0.get(namespace).copied().unwrap_or_default()
    }

    pub fn with(&self, namespace: &str, placed: Placed) -> Self {
        let mut changed = self.clone();
        match placed == Placed::default() {
            true => changed.0.remove(namespace),
            false => changed.0.insert(namespace.to_owned(), placed),
        };
        changed
    }

    pub fn save(&self, fs: &Fs, dir: &Path) -> Result<()> {
        files::replace(fs, dir, DRAFT_FILE, &dir.join(PLACEMENT_FILE), &self.text())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn text(&self) -> String {
        let line = |(name, placed): (&String, &Placed)| {
            let choice = placed.choice.map_or("-".to_owned(), |it| it.to_string());
            let scanned = if placed.is_scanned { "scanned" } else { "-" };
            let compresses = if placed.compresses { "compresses" } else { "-" };
            let name = utf8_percent_encode(name, NON_ALPHANUMERIC);
            format!("{choice} {scanned} {compresses} {name}\n")
        };
        FORMAT.seal(&self.0.iter().map(line).collect::<String>())
    }

    fn parse(text: &str) -> Result<Self> {
        let entry = |line: &str| {
            let [choice, scanned, compresses, name] = line.split(' ').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let placed = Placed {
                choice: if choice == "-" { None } else { Some(choice.parse().ok()?) },
                is_scanned: scanned != "-",
                compresses: compresses != "-",
            };
            Some((percent_decode_str(name).decode_utf8().ok()?.into_owned(), placed))
        };
        FORMAT.read(text, |body| body.lines().map(entry).collect::<Option<_>>().map(Self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::error::ErrorKind;

    #[test]
    fn the_stored_form_is_pinned() {
        let chosen = Placed { choice: Some(ValuePlacement::Inline), ..Placed::default() };
        let learnt = Placed { choice: None, is_scanned: true, compresses: true };
        let placements = Placements::default().with("a b\né", chosen).with("default", learnt);
        let text = "tierkv placement 1\ninline - - a%20b%0A%C3%A9\n- scanned compresses default\n\
                    checksum 50b07b4a\n";
        assert_eq!(placements.text(), text);
        assert_eq!(Placements::parse(text).unwrap(), placements);
        let refusal = |text: String| Placements::parse(&text).unwrap_err().kind();
        assert_eq!(refusal(text.replace("inline", "auto")), ErrorKind::Corruption);
        assert_eq!(refusal(text.replace("placement 1", "placement 2")), ErrorKind::Incompatible);
    }
}
