//! Work on files that are not logs, and the model of them. A `table-` is written once, a `heap-` is
//! changed in place, and a `note-` is changed in place but left to the kernel.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use tierkv_fs::File;
use tierkv_fs::io::sim::Crash;

use crate::Verdict;
use crate::history::History;
use crate::life::{End, Life, Listing, Step, path_of, read_range};
use crate::setup::{pick, random_bytes};

const KINDS: [&str; 5] = ["table", "table", "heap", "heap", "note"];
const LONGEST: usize = 60_000;

struct Inode {
    history: History,
    writer: Option<File>,
    /// A write, sync or close has failed.
    is_broken: bool,
}

type Shared = Rc<RefCell<Inode>>;

fn inode(history: History) -> Shared {
    Rc::new(RefCell::new(Inode { history, writer: None, is_broken: false }))
}

/// Everything that a name has stood for since its directory was synced.
struct Name {
    targets: Vec<Option<Shared>>,
    /// The last target that was acknowledged, and so the oldest that a kill can leave.
    acknowledged: usize,
}

#[derive(Default)]
pub struct Files(BTreeMap<String, Name>);

impl Files {
    pub fn step(&mut self, life: &mut Life) -> Step {
        let kind = pick(&mut life.rng, &KINDS);
        let [name, other] = [(); 2].map(|()| format!("{kind}-{}", life.rng.u8(..3)));
        let Some(inode) = self.target(&name) else { return self.create(life, &name) };
        match life.rng.u8(..40) {
            0 => self.create(life, &name),
            1 => self.remove(life, &name),
            2 | 3 if other != name => self.rename(life, &name, &other),
            _ => inode.borrow_mut().step(life, &name),
        }
    }

    fn target(&self, name: &str) -> Option<Shared> {
        self.0.get(name)?.targets.last()?.clone()
    }

    fn may_become(&mut self, name: &str, target: Option<Shared>) {
        let absent = Name { targets: vec![None], acknowledged: 0 };
        self.0.entry(name.to_owned()).or_insert(absent).targets.push(target);
    }

    fn acknowledge(&mut self) {
        self.0.values_mut().for_each(|name| name.acknowledged = name.targets.len() - 1);
    }

    fn create(&mut self, life: &mut Life, name: &str) -> Step {
        life.trace(format_args!("create {name}"));
        let new = inode(History::durable(&[]));
        self.may_become(name, None);
        self.may_become(name, Some(new.clone()));
        new.borrow_mut().writer = Some(life.require(life.fs.create(path_of(name)))?);
        self.acknowledge();
        new.borrow_mut().write(life, name)
    }

    fn remove(&mut self, life: &Life, name: &str) -> Step {
        life.trace(format_args!("remove {name}"));
        self.may_become(name, None);
        life.require(life.fs.remove(path_of(name))).map(|()| self.acknowledge())
    }

    fn rename(&mut self, life: &Life, from: &str, to: &str) -> Step {
        life.trace(format_args!("rename {from} to {to}"));
        self.may_become(to, self.target(from));
        self.may_become(from, None);
        life.require(life.fs.rename(path_of(from), path_of(to))).map(|()| self.acknowledge())
    }

    pub fn note_directory_sync(&mut self) {
        for name in self.0.values_mut() {
            name.targets.drain(..name.targets.len() - 1);
            name.acknowledged = 0;
        }
    }

    pub fn close_all(&mut self, life: &Life) -> Step {
        for (name, Name { targets, .. }) in &self.0 {
            targets.iter().flatten().try_for_each(|it| it.borrow_mut().close(life, name))?;
        }
        Ok(())
    }

    pub fn drop_handles(&mut self) {
        let inodes = self.0.values().flat_map(|name| name.targets.iter().flatten());
        inodes.for_each(|inode| inode.borrow_mut().writer = None);
    }

    /// The tables that will never change again.
    pub fn finished_tables(&self) -> Listing {
        let finished = |name: &String| {
            let inode = self.target(name).filter(|_| name.starts_with("table"))?;
            let inode = inode.borrow();
            let bytes = inode.history.settled().filter(|_| inode.writer.is_none())?;
            (!inode.is_broken).then(|| (name.clone(), bytes))
        };
        self.0.keys().filter_map(finished).collect()
    }

    /// Checks what a crash has left, and goes on from there.
    pub fn recover(&mut self, mut found: Listing, crash: Crash, after_errors: bool) -> Verdict {
        for (name, Name { targets, acknowledged }) in std::mem::take(&mut self.0) {
            let targets = &targets[if crash == Crash::Kill { acknowledged } else { 0 }..];
            let Some(bytes) = found.remove(&name) else {
                if targets.iter().any(Option::is_none) {
                    continue;
                }
                return Err(format!("{name} is missing"));
            };
            let mut complaint = "has come back".to_owned();
            let mut suspects =
                Vec::from_iter(targets.iter().flatten().map(|it| it.borrow().history.clone()));
            // A failed sync can take back what a close had handed over.
            let reach = if after_errors { Crash::PowerLoss } else { crash };
            suspects.retain(|it| it.explains(&bytes, reach).map_err(|why| complaint = why).is_ok());
            let history = match crash {
                _ if suspects.is_empty() => return Err(format!("{name} {complaint}")),
                Crash::Kill => History::after_kill(&suspects, &bytes, after_errors),
                Crash::PowerLoss => History::durable(&bytes),
            };
            self.0.insert(name, Name { targets: vec![Some(inode(history))], acknowledged: 0 });
        }
        found.keys().next().map_or(Ok(()), |name| Err(format!("{name} has come back")))
    }
}

impl Inode {
    fn step(&mut self, life: &mut Life, name: &str) -> Step {
        if self.writer.is_none() {
            if self.is_broken {
                return Ok(());
            } else if name.starts_with("table") || life.rng.bool() {
                let reader = life.outcome(life.fs.open(path_of(name)))?;
                return reader.map_or(Ok(()), |reader| self.read(life, &reader, name));
            }
            life.trace(format_args!("open {name}"));
            self.writer = life.outcome(life.fs.open_writable(path_of(name)))?;
        }
        let Some(file) = &self.writer else { return Ok(()) };
        match life.rng.u8(..16) {
            0..5 => self.write(life, name),
            5..8 => self.read(life, file, name),
            8 => self.set_len(life, name),
            9..11 => self.sync(life, name),
            11 => self.close(life, name),
            _ => self.sync(life, name).and_then(|()| self.close(life, name)),
        }
    }

    fn file(&self) -> &File {
        self.writer.as_ref().expect("it is open")
    }

    fn write(&mut self, life: &mut Life, name: &str) -> Step {
        let len = pick(&mut life.rng, &[700, 700, 9000, 9000, 30_000]);
        let len = life.rng.usize(1..len);
        let offset = match life.rng.u8(..4) {
            _ if name.starts_with("table") => self.history.len(),
            0 => self.history.len(),
            1 => life.rng.usize(..self.history.len() + 9000) / 4096 * 4096,
            _ => life.rng.usize(..=self.history.len()),
        };
        let data = random_bytes(&mut life.rng, len.min(LONGEST.saturating_sub(offset)));
        if data.is_empty() {
            return Ok(());
        }
        life.trace(format_args!("write {name} {offset}..{}", offset + data.len()));
        self.history.write(&data, offset);
        self.conclude(life, self.file().write_at(&data, offset as u64), offset..offset + data.len())
    }

    fn set_len(&mut self, life: &mut Life, name: &str) -> Step {
        let len = life.rng.usize(..self.history.len() + 9000).min(LONGEST);
        life.trace(format_args!("set_len {name} {len}"));
        let kept = len.min(self.history.len());
        self.history.set_len(len);
        self.conclude(life, self.file().set_len(len as u64), kept..usize::MAX)
    }

    fn conclude(
        &mut self,
        life: &Life,
        result: tierkv_fs::Result<()>,
        range: std::ops::Range<usize>,
    ) -> Step {
        if life.outcome(result)?.is_none() {
            self.is_broken = true;
            self.history.blur(range, life.require(self.file().len())? as usize);
        }
        Ok(())
    }

    fn read(&self, life: &mut Life, file: &File, name: &str) -> Step {
        let (offset, len) = (life.rng.usize(..=self.history.len()), life.rng.usize(1..20_000));
        life.trace(format_args!("read {name} {offset}..{}", offset + len));
        match life.outcome(read_range(file, offset, len))? {
            // After a failure the kernel shows what it likes.
            Some(_) if self.is_broken && name.starts_with("note") => Ok(()),
            Some(bytes) => (self.history.check_read(&bytes, offset, len))
                .map_err(|why| End::Failed(format!("a read of {name} {why}"))),
            None => Ok(()),
        }
    }

    fn sync(&mut self, life: &Life, name: &str) -> Step {
        life.trace(format_args!("sync {name}"));
        match life.outcome(self.file().sync())? {
            Some(()) => self.history.note_sync(),
            None => self.is_broken = true,
        }
        Ok(())
    }

    fn close(&mut self, life: &Life, name: &str) -> Step {
        let Some(file) = self.writer.take() else { return Ok(()) };
        life.trace(format_args!("close {name}"));
        match life.outcome(file.close())? {
            Some(()) => self.history.note_close(),
            None => self.is_broken = true,
        }
        Ok(())
    }
}
