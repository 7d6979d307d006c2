//! Sifting the entries of a compaction: dropping values, and moving them out of blob files.

use std::ffi::c_void;

use rocksdb::{AsRawPtr, Options};

use super::blob::Blob;
use super::ffi::{self, Lent};
use crate::base::mutation::FamilyId;

/// Makes a sieve for each compaction that needs one.
pub(crate) trait Sieves: Send + Sync + 'static {
    type Sieve: Sieve;

    fn begin(&self, family: FamilyId) -> Option<Self::Sieve>;
}

/// Sees the newest value of each key, whatever snapshots there are.
pub(crate) trait Sieve {
    fn drops(&mut self, value: &[u8]) -> bool;

    /// The blob's bytes as they are stored, and whether the value is to leave its file. With `None`
    /// it stays there unseen.
    fn fetch(&mut self, key: &[u8], blob: &Blob) -> Option<(&[u8], bool)>;
}

pub(crate) fn set_sieves<S: Sieves>(options: &mut Options, sieves: S) {
    unsafe extern "C" fn begin<S: Sieves>(state: *const c_void, family: u32) -> *mut c_void {
        // SAFETY: the factory passes the state that it owns.
        let sieve = unsafe { &*state.cast::<S>() }.begin(family);
        sieve.map_or(std::ptr::null_mut(), |sieve| Box::into_raw(Box::new(sieve)).cast())
    }
    unsafe extern "C" fn drops<S: Sieve>(job: *mut c_void, value: Lent) -> bool {
        // SAFETY: `job` is from `begin`, one thread uses it, and the bytes are valid for the call.
        unsafe { (*job.cast::<S>()).drops(value.get()) }
    }
    unsafe extern "C" fn fetch<S: Sieve>(
        job: *mut c_void,
        key: Lent,
        reference: Lent,
        out: &mut ffi::Fetched,
    ) -> bool {
        // SAFETY: as in `drops`. The filter copies what it is lent before its next call.
        let (sieve, key, reference) =
            unsafe { (&mut *job.cast::<S>(), key.get(), reference.get()) };
        let Some(blob) = Blob::parse(reference) else { return false };
        let Some((stored, moves)) = sieve.fetch(key, &blob) else { return false };
        *out = ffi::Fetched { stored: Lent::new(stored), compression: blob.compression, moves };
        true
    }
    unsafe extern "C" fn end<S: Sieve>(job: *mut c_void) {
        // SAFETY: called once, by the filter's destructor, with the pointer from `begin`.
        drop(unsafe { Box::from_raw(job.cast::<S>()) });
    }
    unsafe extern "C" fn release<S: Sieves>(state: *const c_void) {
        // SAFETY: called once, by the factory's destructor, with the pointer made below.
        drop(unsafe { Box::from_raw(state.cast::<S>().cast_mut()) });
    }
    let callbacks = ffi::SieveCallbacks {
        state: Box::into_raw(Box::new(sieves)).cast(),
        begin: begin::<S>,
        drops: drops::<S::Sieve>,
        fetch: fetch::<S::Sieve>,
        end: end::<S::Sieve>,
        release: release::<S>,
    };
    // SAFETY: the options are live, and the factory owns the state.
    unsafe { ffi::tierkv_set_sieve(options.as_raw_ptr(), callbacks) };
}
