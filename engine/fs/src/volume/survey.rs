//! Comparing what a directory names with what its folders hold: the sweep, and the check.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

use super::labels::FolderLabel;
use super::{Descriptor, Volume, read_descriptor};
use crate::error::{Context, Error, ErrorKind, Result, optional};
use crate::io::{Open, list_sorted, sync_dir};
use crate::names;

/// Something that [`Fs::check`](crate::Fs::check) found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// The file or directory concerned.
    pub path: PathBuf,
    /// What is the matter, with the path.
    pub message: String,
    /// Whether data is damaged or missing. If not, this is only worth knowing.
    pub is_damage: bool,
}

impl Finding {
    pub(crate) fn note(path: PathBuf, text: impl fmt::Display) -> Self {
        Self { message: format!("{path:?}: {text}"), path, is_damage: false }
    }

    pub(crate) fn damage(error: &Error) -> Self {
        let path = error.path().map(PathBuf::from).unwrap_or_default();
        Self { path, message: error.to_string(), is_damage: true }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    problems: Vec<Error>,
    /// The first of those that is a missing or short part.
    lost_part: Option<Error>,
    /// A plain file as long as a descriptor may be one whose magic has rotted.
    doubtful: bool,
    unnamed_parts: Vec<PathBuf>,
}

impl Survey {
    /// A device that is only a little out of date shows in nothing else. Going on with it would
    /// raise the generation, and so make the real device the old one.
    pub fn refuse_lost_parts(&self) -> Result<()> {
        let Some(error) = &self.lost_part else { return Ok(()) };
        let advice = "If that is an old copy of a device, mount the real one; or restore a backup";
        Err(error.clone().advise(advice))
    }
}

impl Volume {
    /// Each file's path, with its descriptor if it is striped.
    pub fn files(&self) -> Result<Vec<(PathBuf, Result<Option<Descriptor>>)>> {
        let describe = |name: OsString| {
            let path = self.dir.join(name);
            let descriptor =
                optional(self.disk.stat(&path).context(&path, "inspect")).and_then(|stat| {
                    stat.map_or(Ok(None), |it| read_descriptor(self.disk(), &path, &it))
                });
            (path, descriptor)
        };
        let names = list_sorted(self.disk(), &self.dir)?.into_iter();
        Ok(names.filter(|name| !names::is_own(name)).map(describe).collect())
    }

    pub fn survey(&self) -> Result<Survey> {
        let mut survey = Survey::default();
        let mut named = BTreeSet::new();
        for (path, descriptor) in self.files()? {
            match descriptor {
                Ok(Some(descriptor)) => {
                    named.insert(OsString::from(descriptor.part_name()));
                    let problem = self.open(&path, descriptor, Open::READ).err();
                    let is_lost = |error: &Error| error.kind() == ErrorKind::Damaged;
                    survey.lost_part = survey.lost_part.or(problem.clone().filter(is_lost));
                    survey.problems.extend(problem);
                }
                Ok(None) => {
                    survey.doubtful |= self
                        .disk
                        .stat(&path)
                        .is_ok_and(|it| !it.is_dir && Descriptor::has_length(it.len));
                }
                Err(error) => survey.problems.push(error),
            }
        }
        for member in &self.members {
            let unnamed = list_sorted(self.disk(), &member.folder)?.into_iter().filter(|name| {
                name.as_encoded_bytes().ends_with(b".part") && !named.contains(name)
            });
            survey.unnamed_parts.extend(unnamed.map(|name| member.folder.join(name)));
        }
        Ok(survey)
    }

    /// Removes drafts, and parts that nothing names. If anything is amiss the parts all stay, since
    /// they may be what a damaged or missing descriptor stood for.
    pub fn sweep(&self, survey: Survey) -> Result<()> {
        for name in list_sorted(self.disk(), &self.dir)?.iter().filter(|name| names::is_draft(name))
        {
            let draft = self.dir.join(name);
            self.disk.remove(&draft).context(&draft, "remove")?;
        }
        if !self.has_devices() {
            return Ok(());
        }
        // A killed process may have removed a descriptor without making that durable.
        sync_dir(self.disk(), &self.dir)?;
        if let Some(problem) = survey.problems.first() {
            tracing::warn!(%problem, "not sweeping unnamed parts; run `tierkv check`");
        } else if !survey.doubtful {
            for part in &survey.unnamed_parts {
                self.disk.remove(part).context(part, "remove")?;
            }
        }
        Ok(())
    }

    pub fn check(&self) -> Result<Vec<Finding>> {
        let survey = self.survey()?;
        let mut findings: Vec<_> = survey.problems.iter().map(Finding::damage).collect();
        let unnamed = |part| Finding::note(part, "no file names this part");
        findings.extend(survey.unnamed_parts.into_iter().map(unnamed));
        for member in &self.members {
            for (id, folder) in self.folders_on(&member.device.path)? {
                if let Ok(Some(FolderLabel { owner, .. })) = FolderLabel::read(self.disk(), &folder)
                    && id != self.label.id
                    && self.has_left(&owner, id)
                {
                    let text = format!(
                        "its directory is no longer at {owner:?}; remove it if that is gone"
                    );
                    findings.push(Finding::note(folder, text));
                }
            }
        }
        Ok(findings)
    }
}
