//! A user-space page cache over several SSDs and persistent memory.
