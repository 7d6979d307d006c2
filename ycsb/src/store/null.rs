//! A store that keeps nothing and finds an empty record under every key.

use std::hint::black_box;

use anyhow::Result;

use super::{Session, Store};

pub(super) struct Null;

impl Store for Null {
    fn session(&self, _sync: bool) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(Self))
    }
}

impl Session for Null {
    fn get(&mut self, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        black_box(key);
        found(&[]);
        Ok(())
    }

    fn get_many(&mut self, keys: &[Vec<u8>], found: &mut dyn FnMut(usize, &[u8])) -> Result<()> {
        (0..black_box(keys).len()).for_each(|index| found(index, &[]));
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        black_box((key, value));
        Ok(())
    }

    fn scan(&mut self, start: &[u8], limit: usize) -> Result<usize> {
        black_box(start);
        Ok(limit)
    }
}
