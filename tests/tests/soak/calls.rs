//! The kinds of call whose latency is recorded.

macro_rules! calls {
    ($($kind:ident: $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Call { $($kind,)* }

        impl Call {
            pub const ALL: &[Self] = &[$(Self::$kind,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)* }
            }
        }
    };
}

calls! {
    Get: "get",
    Put: "put",
    Delete: "delete",
    DeleteRange: "delete_range",
    Batch: "batch",
    Swap: "swap",
    Scan: "scan",
    QueueHead: "queue_head",
    StackTop: "stack_top",
    LogHead: "log_head",
    OldestPoint: "oldest_point",
    LargeGet: "large_get",
    LargePut: "large_put",
    SnapshotScan: "snapshot_scan",
    WatchEvent: "watch_event",
    CreateNamespace: "create_namespace",
    DropNamespace: "drop_namespace",
    Compact: "compact",
    Configure: "configure",
    Backup: "backup",
    Reopen: "reopen",
}
