//! Recognising a file that is opened again by its name.

use crate::io::Stat;

#[derive(Clone, Copy, Default)]
pub(super) struct Identity {
    pub stat: Stat,
    pub generation: u64,
}

impl Identity {
    /// An inode's number may be reused as soon as its file is gone. Its generation and its time of
    /// birth are not. When overlayfs copies a file up, it keeps only the length and the time of the
    /// last write for certain.
    pub fn matches(&self, other: &Self, may_change_inode: impl FnOnce() -> bool) -> bool {
        let inode = |it: &Self| (it.stat.device, it.stat.inode, it.stat.born, it.generation);
        let contents = |it: &Self| (it.stat.len, it.stat.modified);
        inode(self) == inode(other) || contents(self) == contents(other) && may_change_inode()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_on_overlayfs_is_an_unchanged_copy_the_same_file() {
        let file = |inode, modified, generation| Identity {
            stat: Stat { inode, modified, ..Stat::default() },
            generation,
        };
        let matches =
            |other| [false, true].map(|overlay| file(1, 5, 0).matches(&other, || overlay));
        assert_eq!(matches(file(1, 6, 0)), [true, true]);
        assert_eq!(matches(file(2, 5, 0)), [false, true]);
        assert_eq!(matches(file(2, 6, 0)), [false, false]);
        assert_eq!(matches(file(1, 6, 9)), [false, false]);
    }
}
