//! How the nodes of a test are started and reached.

use std::{collections::BTreeMap, sync::Arc};

use tierkv_proto::ClientBuilder;

use super::Cluster;

/// How much log is kept for a member that is down, under [`Settings::short_log`].
pub const SHORT_LOG_BYTES: &str = "262144";

#[derive(Clone)]
#[must_use]
pub struct Settings {
    pub(super) flags: BTreeMap<&'static str, String>,
    pub(super) env: BTreeMap<&'static str, &'static str>,
    pub(super) disk_bytes: Option<u64>,
    pub(super) access: Arc<dyn Fn(ClientBuilder) -> ClientBuilder + Send + Sync>,
}

impl Settings {
    pub fn new() -> Self {
        let flags = BTreeMap::from([("--memory", "128MiB".into())]);
        Self { flags, env: BTreeMap::new(), disk_bytes: None, access: Arc::new(|plain| plain) }
    }

    pub fn flag(mut self, flag: &'static str, value: impl ToString) -> Self {
        self.flags.insert(flag, value.to_string());
        self
    }

    pub fn env(mut self, name: &'static str, value: &'static str) -> Self {
        self.env.insert(name, value);
        self
    }

    /// Makes snapshots common. This needs a server with test hooks.
    pub fn short_log(self) -> Self {
        self.env("TIERKV_TEST_LOG_BYTES", SHORT_LOG_BYTES)
    }

    /// Gives each node a file system of its own, where one can be mounted.
    pub fn small_disks(self, bytes: u64) -> Self {
        Self { disk_bytes: Some(bytes), ..self }
            .flag("--device-reserve", "8MiB")
            .flag("--rocksdb-options", "write_buffer_size=4194304;target_file_size_base=4194304")
    }

    /// Adds credentials to the rig's clients.
    pub fn access(
        self,
        access: impl Fn(ClientBuilder) -> ClientBuilder + Send + Sync + 'static,
    ) -> Self {
        Self { access: Arc::new(access), ..self }
    }

    /// Starts a cluster, and waits until its `count` nodes serve.
    pub async fn start(self, count: usize) -> Cluster {
        let mut cluster = Cluster::prepare(self, 1);
        cluster[0].start();
        cluster[0].client().await.init_cluster().await.unwrap();
        cluster.wait_until_joined(0).await;
        cluster.grow_to(count).await;
        cluster
    }
}
