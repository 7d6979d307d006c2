//! Real memory behind a simulated mapping. It is a sparse memfd, so it costs only the pages that
//! are touched, and the kernel can say which those are.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;

use rustix::fs::{MemfdFlags, SeekFrom, memfd_create, seek};

use super::contents::Contents;
use crate::io::Mapping;
use crate::io::mapping::HostMapping;
use crate::page::{PAGE_BYTES, PAGE_SIZE};

const HOST_FAILED: &str = "the host has memory for the simulation";

pub(super) struct Memory(File);

impl Memory {
    pub fn new(contents: &Contents) -> io::Result<Self> {
        let memory = Self(memfd_create("simulated-mapping", MemfdFlags::CLOEXEC)?.into());
        contents.pages().for_each(|(number, page)| memory.write(page, number * PAGE_BYTES));
        memory.set_len(contents.len());
        Ok(memory)
    }

    pub fn write(&self, data: &[u8], offset: u64) {
        self.0.write_all_at(data, offset).expect(HOST_FAILED);
    }

    pub fn set_len(&self, len: u64) {
        self.0.set_len(len).expect(HOST_FAILED);
    }

    pub fn view(&self, len: usize) -> io::Result<View> {
        Ok(View { mapping: HostMapping::new(self.0.as_fd(), len, false)?, len })
    }

    /// Shows `look` a copy of each of `pages` that has ever been touched.
    pub fn visit(&self, mut pages: Range<u64>, mut look: impl FnMut(u64, &[u8])) {
        while let Ok(touched) = seek(&self.0, SeekFrom::Data(pages.start * PAGE_BYTES))
            && touched / PAGE_BYTES < pages.end
        {
            let mut page = [0; PAGE_SIZE];
            // Only the last page of the file can come out short, and the rest of it is zeros.
            self.0.read_at(&mut page, touched).expect(HOST_FAILED);
            look(touched / PAGE_BYTES, &page);
            pages.start = touched / PAGE_BYTES + 1;
        }
    }
}

/// One mapping of a [`Memory`].
pub(super) struct View {
    mapping: HostMapping,
    len: usize,
}

impl View {
    pub fn base(&self) -> NonNull<u8> {
        self.mapping.base()
    }

    pub fn len(&self) -> usize {
        self.len
    }
}
