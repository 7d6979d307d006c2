//! The boundary with `shim/`. Paths are bytes. A call that fails returns a code and leaves its
//! message for `last_error`, so that one that succeeds builds no string.

use super::open_file::{OpenFile, new_file};
use super::status::last_error;
use super::storage::{DirLock, Storage, new_lock};
use super::uri::storage_from_uri;

#[cxx::bridge(namespace = "tierkv")]
pub(super) mod ffi {
    /// One for each `rocksdb::IOStatus` that the file system returns.
    enum Code {
        Ok,
        NotFound,
        PathNotFound,
        NoSpace,
        NoDescriptor,
        Busy,
        NotSupported,
        IoError,
    }

    /// Whom RocksDB is reading or writing for.
    enum Activity {
        Get,
        Iterator,
        Open,
        Flush,
        Compaction,
        Verify,
        Unknown,
    }

    enum Mode {
        Read,
        /// An existing file.
        Write,
        /// An empty file, whatever was there.
        Create,
        /// The file that is there, or else an empty one.
        Reopen,
    }

    struct Attributes {
        is_dir: bool,
        len: u64,
        links: u64,
        modified_seconds: u64,
        file_system: u64,
        inode: u64,
    }

    struct Span {
        offset: u64,
        len: u64,
    }

    extern "Rust" {
        fn last_error() -> String;

        type Storage;
        /// The one call that throws, which the shim catches at once.
        fn storage_from_uri(uri: &[u8]) -> Result<Box<Storage>>;
        fn open(&self, path: &[u8], mode: Mode, file: &mut OpenFile) -> Code;
        fn sync_file(&self, path: &[u8]) -> Code;
        fn truncate(&self, path: &[u8], len: u64) -> Code;
        fn exists(&self, path: &[u8]) -> Code;
        fn attributes(&self, path: &[u8], attributes: &mut Attributes) -> Code;
        /// Each name is followed by a NUL.
        fn list(&self, dir: &[u8], names: &mut Vec<u8>) -> Code;
        fn absolute(&self, path: &[u8], absolute: &mut Vec<u8>) -> Code;
        fn remove(&self, path: &[u8]) -> Code;
        fn rename(&self, from: &[u8], to: &[u8]) -> Code;
        fn link(&self, from: &[u8], to: &[u8]) -> Code;
        fn create_dir(&self, dir: &[u8], may_exist: bool) -> Code;
        fn remove_dir(&self, dir: &[u8]) -> Code;
        fn sync_dir(&self, dir: &[u8]) -> Code;
        fn free_space(&self, dir: &[u8], bytes: &mut u64) -> Code;
        fn lock(&self, path: &[u8], lock: &mut DirLock) -> Code;
        fn table_buffer_size(&self) -> usize;
    }

    extern "Rust" {
        type DirLock;
        fn new_lock() -> Box<DirLock>;
        fn unlock(&mut self) -> Code;
    }

    extern "Rust" {
        type OpenFile;
        fn new_file() -> Box<OpenFile>;
        fn read(
            &self,
            offset: u64,
            buffer: &mut [u8],
            activity: Activity,
            read: &mut usize,
        ) -> Code;
        fn read_next(&mut self, buffer: &mut [u8], read: &mut usize) -> Code;
        fn skip(&mut self, len: u64);
        fn load(&self, spans: &[Span]);
        fn prefetch(&self, span: Span, activity: Activity) -> Code;
        fn invalidate(&self, span: Span);
        fn append(&self, data: &[u8], activity: Activity) -> Code;
        fn write(&self, offset: u64, data: &[u8]) -> Code;
        fn size(&self, len: &mut u64) -> Code;
        fn set_len(&self, len: u64) -> Code;
        fn sync(&self) -> Code;
        fn close(&mut self) -> Code;
    }

    unsafe extern "C++" {
        include!("file_system.h");

        /// Has the layout of the C API's `rocksdb_env_t`.
        type EnvHandle;
        fn new_env(storage: Box<Storage>) -> *mut EnvHandle;
        fn register_uri_scheme();
        fn linked_version() -> String;
        fn header_version() -> String;
    }
}
