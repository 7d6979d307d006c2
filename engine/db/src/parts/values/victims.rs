//! Chooses the blob files that a pass empties. Pure arithmetic, in bytes.

use crate::base::placement::ALWAYS_SEPARATE_BYTES;
use crate::rocks::BlobFile;

/// A smaller file costs more for being open than for what it holds.
const SMALL_FILE_BYTES: u64 = 1 << 20;

/// What a namespace has.
#[derive(Default)]
pub(crate) struct Holdings {
    /// Oldest first.
    pub files: Vec<BlobFile>,
    /// The tables that refer to them, all of which a pass rewrites.
    pub table_bytes: u64,
    /// An estimate of what is dead although the tables still refer to it.
    pub hidden: u64,
    /// The part of that which has expired, and the oldest file in which some was seen.
    pub expired: (u64, u64),
}

/// What is worth a pass, and how large one may be.
#[derive(Clone, Copy)]
pub(crate) struct Rules {
    /// Garbage is collected once it is this share of what lives, and at least so many bytes.
    pub tolerated: f64,
    pub least_dead: u64,
    /// The most that may move, since the victims stay until the pass ends. One file always may.
    pub room: u64,
    /// Less than that, for garbage, so that the victims take little extra space for little time.
    pub step: u64,
    /// Whether values belong with their keys.
    pub inlines: bool,
    pub most_small_files: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Garbage,
    Locality,
    SmallFiles,
}

#[derive(Debug, Default)]
pub(crate) struct Victims {
    /// In order.
    pub numbers: Vec<u64>,
    /// At most this much moves, and at least this much is freed.
    pub moved: u64,
    pub freed: u64,
}

impl Victims {
    /// Takes `files` from the first, for as long as it `wants_more` and they fit in `room`.
    pub fn take<'a>(
        mut self,
        files: impl IntoIterator<Item = &'a BlobFile>,
        room: u64,
        wants_more: impl Fn(&Self) -> bool,
    ) -> Self {
        let earlier = self.numbers.len();
        for file in files {
            if self.numbers[..earlier].binary_search(&file.number).is_ok() {
                continue;
            }
            let alive = file.bytes.saturating_sub(file.dead_bytes);
            if !wants_more(&self) || (self.moved + alive > room && !self.numbers.is_empty()) {
                break;
            }
            self.numbers.push(file.number);
            (self.moved, self.freed) = (self.moved + alive, self.freed + file.dead_bytes);
        }
        self.numbers.sort_unstable();
        self
    }
}

impl Holdings {
    pub fn blob_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    pub fn known_garbage(&self) -> u64 {
        self.files.iter().map(|file| file.dead_bytes).sum()
    }

    pub fn garbage(&self) -> u64 {
        (self.known_garbage() + self.hidden).min(self.blob_bytes())
    }

    /// With the tables.
    pub fn alive(&self) -> u64 {
        self.blob_bytes() - self.garbage() + self.table_bytes
    }

    /// A pass with no victims still brings hidden garbage to light.
    pub fn choose(&self, rules: Rules) -> Option<(Reason, Victims)> {
        let all = |files: Vec<&BlobFile>| Victims::default().take(files, rules.room, |_| true);
        let those =
            |is_one: &dyn Fn(&&BlobFile) -> bool| self.files.iter().filter(is_one).collect();
        let scattered: Vec<_> = those(&|it| it.bytes < it.values * ALWAYS_SEPARATE_BYTES);
        let small: Vec<_> = those(&|it| it.bytes < SMALL_FILE_BYTES);
        let tolerated = (rules.tolerated * self.alive() as f64) as u64;
        if rules.inlines && !scattered.is_empty() {
            Some((Reason::Locality, all(scattered)))
        } else if self.garbage() > tolerated.max(rules.least_dead) {
            Some((Reason::Garbage, self.emptiest(self.garbage() - tolerated / 2, rules)))
        } else if small.len()
            > rules.most_small_files + (self.table_bytes / SMALL_FILE_BYTES) as usize
        {
            Some((Reason::SmallFiles, all(small)))
        } else {
            None
        }
    }

    /// The files that free `wanted` bytes for the least that moves.
    fn emptiest(&self, wanted: u64, rules: Rules) -> Victims {
        // Which values have expired shows only as they are read, but most expire in their order.
        let (expired, from) = self.expired;
        let ageing = self.files.iter().filter(|file| file.number >= from);
        let mut victims = Victims::default().take(
            ageing,
            rules.room.min(rules.step.saturating_add(expired)),
            |it| it.moved < expired,
        );
        let gone = victims.moved.min(expired);
        (victims.moved, victims.freed) = (victims.moved - gone, victims.freed + gone);

        let dead_share = |file: &BlobFile| file.dead_bytes as f64 / file.bytes.max(1) as f64;
        let average = self.known_garbage() as f64 / self.blob_bytes().max(1) as f64;
        let least = (average / 2.0).min(rules.tolerated).max(rules.tolerated / 2.0);
        let mut files: Vec<_> = self.files.iter().filter(|it| dead_share(it) >= least).collect();
        files.sort_by(|a, b| dead_share(b).total_cmp(&dead_share(a)));
        victims.take(files, rules.room.min(rules.step), |it| it.freed < wanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const RULES: Rules = Rules {
        tolerated: 0.2,
        least_dead: MIB,
        room: 1000 * MIB,
        step: 1000 * MIB,
        inlines: false,
        most_small_files: 8,
    };

    /// Files of 100 MiB of small values, numbered from 1.
    fn holdings(dead_mib: &[u64]) -> Holdings {
        let file = |(number, dead): (u64, &u64)| BlobFile {
            number,
            bytes: 100 * MIB,
            values: 100_000,
            dead_bytes: dead * MIB,
        };
        Holdings { files: (1..).zip(dead_mib).map(file).collect(), ..Holdings::default() }
    }

    fn chosen(holdings: &Holdings, rules: Rules) -> Option<Vec<u64>> {
        holdings.choose(rules).map(|(_, victims)| victims.numbers)
    }

    #[test]
    fn the_emptiest_files_go_whatever_their_age() {
        assert_eq!(chosen(&holdings(&[0, 10, 50, 0]), RULES), None);
        assert_eq!(chosen(&holdings(&[0, 20, 60, 70]), RULES), Some(vec![3, 4]));
        assert_eq!(chosen(&holdings(&[0, 20, 60, 70]), Rules { room: 0, ..RULES }), Some(vec![4]));
    }

    #[test]
    fn hidden_garbage_is_brought_to_light_before_anything_moves() {
        let holdings = Holdings { hidden: 100 * MIB, ..holdings(&[0, 1, 0]) };
        assert_eq!(chosen(&holdings, RULES), Some(vec![]));
    }

    #[test]
    fn a_little_garbage_does_not_pay_for_rewriting_large_tables() {
        let holdings = Holdings { table_bytes: 1000 * MIB, ..holdings(&[90, 90]) };
        assert_eq!(chosen(&holdings, RULES), None);
    }

    #[test]
    fn old_files_in_which_nothing_expires_are_left_alone() {
        let expired = (150 * MIB, 3);
        let holdings = Holdings { hidden: 150 * MIB, expired, ..holdings(&[0; 5]) };
        assert_eq!(chosen(&holdings, RULES), Some(vec![3, 4]));
        assert_eq!(chosen(&holdings, Rules { room: 120 * MIB, ..RULES }), Some(vec![3]));
    }

    #[test]
    fn very_large_values_are_not_moved_for_scans() {
        let mut holdings = holdings(&[0, 0]);
        holdings.files[0].values = 10;
        assert_eq!(chosen(&holdings, Rules { inlines: true, ..RULES }), Some(vec![2]));
    }
}
