//! The settings that are one of a few names.

use std::fmt;
use std::str::FromStr;

use crate::error::Error;

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident, $what:literal { $($(#[$meta:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$meta])* #[serde(rename = $text)] $variant,)+
        }

        impl $name {
            /// Every choice.
            pub const ALL: &[Self] = &[$(Self::$variant),+];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $(Self::$variant => $text,)+ })
            }
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                let wanted = letters(text);
                let found = Self::ALL.iter().find(|each| letters(&each.to_string()) == wanted);
                found.copied().ok_or_else(|| {
                    let known = [$($text),+].join(", ");
                    Error::invalid(format!("unknown {} {text:?}; choose one of {known}", $what))
                })
            }
        }
    };
}

/// Lets `S3-FIFO`, `s3fifo` and `s3_fifo` mean the same.
fn letters(text: &str) -> String {
    text.trim().replace(['-', '_'], "").to_ascii_lowercase()
}

choice! {
    /// How a set of frames picks the page to evict.
    Policy, "policy" {
        /// A small probation queue before a main one, with a memory of recent evictions.
        #[default]
        S3Fifo = "s3-fifo",
        /// A clock whose hand counts hits down.
        Gclock = "gclock",
        /// A clock with one reference bit.
        Clock = "clock",
        /// The least recently used page.
        Lru = "lru",
        /// The least often used page.
        Lfu = "lfu",
    }
}

choice! {
    /// When written pages go to the device.
    WriteMode, "write mode" {
        /// Later, merged with their neighbours.
        #[default]
        WriteBack = "write-back",
        /// Before the write returns. Only a sync makes them durable.
        WriteThrough = "write-through",
    }
}

choice! {
    /// How requests reach the kernel.
    IoMode, "I/O back end" {
        /// io_uring and `O_DIRECT` where they are allowed, and a logged fallback where not.
        #[default]
        Auto = "auto",
        /// io_uring and `O_DIRECT`, or an error.
        Uring = "uring",
        /// `preadv` and `pwritev`, one request at a time.
        Sync = "sync",
    }
}

choice! {
    /// How the stripes of a file are dealt to its devices, a row at a time.
    Layout, "layout" {
        /// Every row in the same order.
        #[default]
        Stripe = "stripe",
        /// Each row starts one device later than the one before.
        Rotate = "rotate",
        /// Each row in an order of its own.
        Hash = "hash",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_read_as_people_type_them() {
        assert_eq!(" S3FIFO ".parse::<Policy>().unwrap(), Policy::S3Fifo);
        assert_eq!("write_through".parse::<WriteMode>().unwrap(), WriteMode::WriteThrough);
    }

    #[test]
    fn an_unknown_name_lists_the_known_ones() {
        let message = "raid5".parse::<Layout>().unwrap_err().to_string();
        assert_eq!(message, "unknown layout \"raid5\"; choose one of stripe, rotate, hash");
    }
}
