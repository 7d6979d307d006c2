//! What a striped file's name holds, and where that puts each page.

use std::path::Path;

use super::labels::SECTOR;
use crate::choices::Layout;
use crate::error::Result;
use crate::format::Format;
use crate::hash::mix_all;
use crate::io::Handle;
use crate::options::MAX_DEVICES;
use crate::page::{MAX_PAGES, PAGE_BYTES};

/// One sector, so that rewriting the length is atomic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Descriptor {
    /// Names the parts. Random, and never reused.
    pub id: u64,
    /// The bytes that the parts were last known to hold durably.
    pub len: u64,
    pub layout: Layout,
    pub stripe_pages: u32,
    /// The device of each lane. A lane is one part.
    pub devices: Vec<u64>,
}

/// Where a page is stored.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub lane: usize,
    pub offset: u64,
}

const LAYOUTS: [Layout; 3] = [Layout::Stripe, Layout::Rotate, Layout::Hash];

impl Descriptor {
    const FORMAT: Format = Format { name: "stripe descriptor", magic: b"TKVSTRIP", version: 1 };

    /// Whether a file of this length could be a descriptor.
    pub fn has_length(len: u64) -> bool {
        len == SECTOR as u64
    }

    /// Reads a file of the right length, which is not open for direct I/O. `None` if it is plain.
    pub fn read(handle: &Handle) -> Result<Option<Self>> {
        let mut bytes = [0; SECTOR];
        handle.read_at(&mut bytes, 0)?;
        Self::FORMAT.marks(&bytes).then(|| Self::decode(&handle.path, &bytes)).transpose()
    }

    pub fn encode(&self) -> Vec<u8> {
        let layout = LAYOUTS.iter().take_while(|&&each| each != self.layout).count();
        let mut bytes = Self::FORMAT.encode(|to| {
            to.u64(self.id).u64(self.len).u8(layout as u8).u32(self.stripe_pages);
            to.list(&self.devices, |to, id| _ = to.u64(*id));
        });
        bytes.resize(SECTOR, 0);
        bytes
    }

    fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::FORMAT.decode(path, bytes, |from| {
            Some(Self {
                id: from.u64()?,
                len: from.u64().filter(|&len| len <= MAX_PAGES * PAGE_BYTES)?,
                layout: *LAYOUTS.get(usize::from(from.u8()?))?,
                stripe_pages: from.u32().filter(|&pages| pages > 0)?,
                devices: from
                    .list(|from| from.u64())
                    .filter(|devices| (1..=MAX_DEVICES).contains(&devices.len()))?,
            })
        })
    }

    pub fn part_name(&self) -> String {
        format!("{:016x}.part", self.id)
    }

    pub fn locate(&self, page: u64) -> Location {
        let stripe_pages = u64::from(self.stripe_pages);
        let (stripe, lanes) = (page / stripe_pages, self.devices.len() as u64);
        let row = stripe / lanes;
        Location {
            lane: self.lane_of(row, (stripe % lanes) as usize),
            offset: (row * stripe_pages + page % stripe_pages) * PAGE_BYTES,
        }
    }

    fn lane_of(&self, row: u64, column: usize) -> usize {
        let lanes = self.devices.len();
        match self.layout {
            Layout::Stripe => column,
            Layout::Rotate => (column + (row % lanes as u64) as usize) % lanes,
            // Follows one element through a Fisher-Yates shuffle of the row.
            Layout::Hash => (1..lanes).fold(column, |at, step| {
                let other = (mix_all([self.id, row, step as u64]) % (step as u64 + 1)) as usize;
                if at == step {
                    other
                } else if at == other {
                    step
                } else {
                    at
                }
            }),
        }
    }

    /// The first page from `page` on that `lane` holds.
    pub fn next_on_lane(&self, mut page: u64, lane: usize) -> u64 {
        while self.locate(page).lane != lane {
            page = (page + 1).next_multiple_of(self.stripe_pages.into());
        }
        page
    }

    /// How much of a file of `len` bytes a lane holds.
    pub fn part_len(&self, lane: usize, len: u64) -> u64 {
        let stripe = u64::from(self.stripe_pages) * PAGE_BYTES;
        let lanes = self.devices.len();
        let (rows, rest) = (len / (stripe * lanes as u64), len % (stripe * lanes as u64));
        let before = (0..lanes).take_while(|&column| self.lane_of(rows, column) != lane).count();
        rows * stripe + rest.saturating_sub(before as u64 * stripe).min(stripe)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::format::tests::{hex, survives_damage};

    fn striped(layout: Layout, lanes: u64) -> Descriptor {
        Descriptor { id: 9, len: 10, layout, stripe_pages: 2, devices: (1..=lanes).collect() }
    }

    #[test]
    fn the_descriptor_keeps_its_bytes() {
        let descriptor = striped(Layout::Hash, 2);
        let bytes = descriptor.encode();
        assert_eq!(
            hex(&bytes[..61]),
            "544b565354524950010000002900000009000000000000000a000000000000000202000000020000\
             0001000000000000000200000000000000a8ddf7dc"
        );
        assert_eq!(Descriptor::decode(Path::new("x"), &bytes).unwrap(), descriptor);
        survives_damage(&bytes, |bytes| {
            Descriptor::decode(Path::new("x"), bytes).map(|each| each.part_len(0, each.len))
        });
        let widest = striped(Layout::Hash, MAX_DEVICES as u64);
        assert_eq!(Descriptor::decode(Path::new("x"), &widest.encode()).unwrap(), widest);
    }

    #[test]
    fn each_layout_keeps_its_order() {
        let lanes = |layout| -> String {
            (0..12).map(|stripe| striped(layout, 4).locate(stripe * 2).lane.to_string()).collect()
        };
        assert_eq!(lanes(Layout::Stripe), "012301230123");
        assert_eq!(lanes(Layout::Rotate), "012312302301");
        assert_eq!(lanes(Layout::Hash), "321012031230");
    }

    #[test]
    fn pages_fill_the_parts_without_gap_or_overlap() {
        for (layout, lanes) in
            LAYOUTS.into_iter().flat_map(|layout| (1..6).map(move |n| (layout, n)))
        {
            let file = striped(layout, lanes);
            let mut seen = BTreeSet::new();
            for page in 0..100 {
                let Location { lane, offset } = file.locate(page);
                assert!(seen.insert((lane, offset)));
                assert_eq!(file.part_len(lane, page * PAGE_BYTES + 5), offset + 5);
                assert_eq!(file.next_on_lane(page, lane), page);
                let held: u64 = (0..lanes as usize)
                    .map(|lane| file.part_len(lane, page * PAGE_BYTES + 5))
                    .sum();
                assert_eq!(held, page * PAGE_BYTES + 5);
            }
        }
    }
}
