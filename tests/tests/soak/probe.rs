//! What can be seen of a server from outside.

use std::{fs, os::unix::fs::MetadataExt};

use tierkv_tests::Server;

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// The most that was resident since the last reading, or since the process began.
    pub memory_bytes: u64,
    pub disk_bytes: u64,
    /// In tables and blob files.
    pub table_bytes: u64,
    pub files: u64,
    pub logs: u64,
    pub descriptors: u64,
    pub threads: u64,
}

/// One figure of a [`Usage`].
#[derive(Clone, Copy)]
pub struct Measure {
    pub name: &'static str,
    pub of: fn(&Usage) -> u64,
}

impl Measure {
    pub const MEMORY: Self = Self { name: "memory_bytes", of: |it| it.memory_bytes };
    pub const DISK: Self = Self { name: "disk_bytes", of: |it| it.disk_bytes };
    pub const TABLES: Self = Self { name: "table_bytes", of: |it| it.table_bytes };
    pub const FILES: Self = Self { name: "files", of: |it| it.files };
    pub const LOGS: Self = Self { name: "logs", of: |it| it.logs };
    pub const DESCRIPTORS: Self = Self { name: "descriptors", of: |it| it.descriptors };
    pub const THREADS: Self = Self { name: "threads", of: |it| it.threads };
    pub const ALL: [Self; 7] = [
        Self::MEMORY,
        Self::DISK,
        Self::TABLES,
        Self::FILES,
        Self::LOGS,
        Self::DESCRIPTORS,
        Self::THREADS,
    ];
}

impl Usage {
    pub fn read(server: &Server) -> Self {
        let process = format!("/proc/{}", server.pid());
        let count = |folder| fs::read_dir(format!("{process}/{folder}")).unwrap().count() as u64;
        let mut usage = Self {
            memory_bytes: server.peak_rss(),
            descriptors: count("fd"),
            threads: count("task"),
            ..Self::default()
        };
        // This starts the peak afresh.
        fs::write(format!("{process}/clear_refs"), "5").unwrap();

        for entry in fs::read_dir(server.dir()).unwrap().flatten() {
            // The server may have just removed it.
            let Ok(metadata) = entry.metadata() else { continue };
            let bytes = metadata.blocks() * 512;
            usage.files += 1;
            usage.disk_bytes += bytes;
            match entry.path().extension().and_then(|it| it.to_str()) {
                Some("sst" | "blob") => usage.table_bytes += bytes,
                Some("log") => usage.logs += 1,
                _ => {}
            }
        }
        usage
    }
}
