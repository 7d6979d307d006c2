//! Deciding whether a directory may be attached, and what that will take.

use std::io;
use std::path::{Path, PathBuf};

use super::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::io::Disk;
use crate::log::{Recovery, Remains};
use crate::names;
use crate::options::TierOptions;
use crate::tier::{RING_OFFSET, Tier};
use crate::volume::{Expect, Label, RingPlace, Volume};

/// Locks `file` on behalf of `subject`, which a refusal names.
pub(crate) fn lock(disk: &dyn Disk, file: &Path, subject: &Path) -> Result<Box<dyn Send + Sync>> {
    disk.lock(file).map_err(|cause| match cause.kind() {
        io::ErrorKind::WouldBlock => {
            Error::at(ErrorKind::Locked, subject, "it is locked: a process has it open already")
        }
        _ => Error::io(file, "lock", &cause),
    })
}

pub(crate) struct Inspection {
    pub volume: Volume,
    pub recovery: Option<Recovery>,
}

impl Inspection {
    pub fn of(context: &Context, dir: &Path) -> Result<Self> {
        let Context { disk, options, devices, .. } = context;
        let fresh = || Label { id: disk.random(), ..Label::default() };
        let label = Label::read(&**disk, dir)?.unwrap_or_else(fresh);
        let volume =
            Volume::verify(disk, devices, dir, label, (&options.devices, Expect::Exactly))?;
        Ok(Self { recovery: plan_recovery(context, &volume)?, volume })
    }
}

fn plan_recovery(context: &Context, volume: &Volume) -> Result<Option<Recovery>> {
    let (disk, options, Volume { dir, label, .. }) = (&*context.disk, &context.options, volume);
    let in_dir = dir.join(names::RING);
    let (paths, offset): (Vec<PathBuf>, _) = match label.ring {
        // The tier may have moved, or may not be wanted this time.
        Some(RingPlace::Tier) => {
            let given = options.tier.iter().map(|tier| tier.path.clone());
            (label.tier.iter().cloned().chain(given).collect(), RING_OFFSET)
        }
        _ => (vec![in_dir.clone()], 0),
    };
    let (mut stranger, mut original) = (None, None);
    for path in &paths {
        match Remains::find(disk, path, offset)? {
            Some(ring) if label.ring.is_some() && ring.epoch() == label.epoch => {
                if !is_the_originals(disk, dir, &ring, path) {
                    return Recovery::plan(disk, dir, ring, options).map(Some);
                }
                original = Some(ring.owner().to_owned());
            }
            ring => stranger = ring.filter(|ring| offset == 0 && ring.undrained() > 0),
        }
    }
    if options.discard_undrained {
        return Ok(stranger.map(Recovery::Discard));
    }
    let problem = match (label.ring, stranger, original) {
        (None, None, _) => return Ok(None),
        (_, Some(ring), _) => format!(
            "this log ring holds {} undrained bytes, but {dir:?} has been restored or replaced since \
             they were written",
            ring.undrained()
        ),
        (Some(_), None, Some(original)) => copy_of(dir, &original),
        (Some(_), None, None) => format!(
            "{dir:?} was not closed cleanly, and its log ring, which may hold the only copy of \
             acknowledged writes, is missing from this file or damaged"
        ),
    };
    let problem = format!("{problem}. To open it without them, set discard_undrained");
    Err(Error::at(ErrorKind::Mismatch, paths.first().unwrap_or(&in_dir), problem))
}

/// Whether `dir` is a copy, and the directory that it was made from waits for this very ring.
fn is_the_originals(disk: &dyn Disk, dir: &Path, ring: &Remains, path: &Path) -> bool {
    let inode_of = |dir| disk.stat(dir).ok().map(|stat| stat.key());
    let is_awaited = |owner: Label| {
        owner.ring == Some(RingPlace::Tier)
            && owner.epoch == ring.epoch()
            && owner.tier == disk.canonical(path).ok()
    };
    inode_of(dir) != inode_of(ring.owner())
        && Label::read(disk, ring.owner()).ok().flatten().is_some_and(is_awaited)
}

fn copy_of(dir: &Path, original: &Path) -> String {
    format!(
        "{dir:?} is a copy of {original:?}, which still needs the writes in this tier's log ring. \
         Recover that and copy it again, or keep the copy off this tier"
    )
}

/// The right to use the tier's file.
pub(super) struct TierClaim {
    /// `None` if this file layer has the tier open already.
    pub lock: Option<Box<dyn Send + Sync>>,
    /// The ring of another directory, or of another life of this one, that is to be given up.
    pub abandoned: Option<Remains>,
}

/// Refuses a tier that is in use, or that some directory needs for its recovery.
pub(super) fn claim_tier(
    context: &Context,
    tier: &TierOptions,
    volume: &Volume,
) -> Result<TierClaim> {
    let (disk, path, label) = (&*context.disk, &tier.path, &volume.label);
    let was_ours = label.tier.is_some() && disk.canonical(path).ok() == label.tier;
    Tier::vet(disk, tier, was_ours)?;
    let lock = context.cache.tier().is_none().then(|| lock(disk, path, path)).transpose()?;
    let is_ours =
        |ring: &Remains| label.ring == Some(RingPlace::Tier) && ring.epoch() == label.epoch;
    let found = Remains::find(disk, path, RING_OFFSET)?.filter(|ring| !ring.is_closed());
    // Giving up the copy's last writes must not cost the original its own.
    if let Some(ring) =
        found.as_ref().filter(|it| is_ours(it) && is_the_originals(disk, &volume.dir, it, path))
    {
        return Err(Error::at(ErrorKind::Mismatch, path, copy_of(&volume.dir, ring.owner())));
    }
    let abandoned = found.filter(|ring| !is_ours(ring));
    if let Some(ring) = abandoned.as_ref().filter(|_| !context.options.discard_undrained) {
        let owner = Label::read(disk, ring.owner()).ok().flatten();
        let is_awaited = owner.is_some_and(|it| it.ring.is_some() && it.epoch == ring.epoch());
        if ring.undrained() > 0 || is_awaited {
            let problem = format!(
                "this tier holds the log ring of an earlier run of {:?}, which was not closed cleanly. \
                 Run `tierkv recover` on that, or to lose its last writes, set discard_undrained",
                ring.owner()
            );
            return Err(Error::at(ErrorKind::Mismatch, path, problem));
        }
    }
    Ok(TierClaim { lock, abandoned })
}
