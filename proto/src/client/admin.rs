use tonic::Streaming;

use super::{Client, KeyRange, Repeat, kv};
use crate::{Result, v1};

/// A backup that is being taken. Dropping it before the end abandons the backup.
#[derive(Debug)]
#[must_use = "dropping this abandons the backup"]
pub struct Backup(Streaming<v1::BackupResponse>);

impl Backup {
    /// The next report of progress, or `None` once the backup is complete.
    pub async fn progress(&mut self) -> Result<Option<v1::BackupResponse>> {
        Ok(self.0.message().await?)
    }

    /// Waits until the backup is complete, and returns the last report.
    pub async fn finish(mut self) -> Result<v1::BackupResponse> {
        let mut last = v1::BackupResponse::default();
        while let Some(report) = self.progress().await? {
            last = report;
        }
        Ok(last)
    }
}

impl Client {
    /// Lists the namespaces by name.
    pub async fn namespaces(&self) -> Result<Vec<v1::Namespace>> {
        let request = v1::ListNamespacesRequest {};
        Ok(self.call(Repeat::Freely, request, kv!(list_namespaces)).await?.namespaces)
    }

    /// Creates a namespace, and returns a client for it.
    pub async fn create_namespace(&self, name: &str) -> Result<Self> {
        self.create(v1::CreateNamespaceRequest { name: name.into(), ttl: false, sharding: None })
            .await
    }

    /// Creates a namespace whose keys may expire, and returns a client for it.
    pub async fn create_ttl_namespace(&self, name: &str) -> Result<Self> {
        self.create(v1::CreateNamespaceRequest { name: name.into(), ttl: true, sharding: None })
            .await
    }

    pub(super) async fn create(&self, request: v1::CreateNamespaceRequest) -> Result<Self> {
        let client = self.with_namespace(&request.name);
        self.call(Repeat::UnderOneId, request, kv!(create_namespace)).await?;
        Ok(client)
    }

    /// Changes where a namespace stores its values, unless `values` is unspecified, and returns what
    /// is in force.
    pub async fn place_values(
        &self,
        name: &str,
        values: v1::ValuePlacement,
    ) -> Result<v1::ValuePlacement> {
        let request = v1::ConfigureNamespaceRequest { name: name.into(), values: values.into() };
        Ok(self.call(Repeat::UnderOneId, request, kv!(configure_namespace)).await?.values())
    }

    /// Removes a namespace with all of its keys.
    pub async fn drop_namespace(&self, name: &str) -> Result<()> {
        let request = v1::DropNamespaceRequest { name: name.into() };
        self.call(Repeat::UnderOneId, request, kv!(drop_namespace)).await?;
        Ok(())
    }

    /// The counters of the database and of the server, as a JSON object.
    pub async fn stats(&self) -> Result<String> {
        Ok(self.call(Repeat::Never, v1::StatsRequest {}, kv!(stats)).await?.json)
    }

    /// Writes all memtables to table files.
    pub async fn flush(&self) -> Result<()> {
        self.call(Repeat::Never, v1::FlushRequest {}, kv!(flush)).await?;
        Ok(())
    }

    /// Compacts a range, and returns when that is done.
    pub async fn compact(&self, range: KeyRange) -> Result<()> {
        let KeyRange { start, end, prefix, .. } = range;
        let request = v1::CompactRequest { start, end, prefix, namespace: self.namespace.clone() };
        self.call(Repeat::Never, request, kv!(compact)).await?;
        Ok(())
    }

    /// Changes the server's settings until it restarts, and returns those now in force.
    pub async fn configure(&self, changes: v1::ConfigureRequest) -> Result<v1::ConfigureResponse> {
        self.call(Repeat::Never, changes, kv!(configure)).await
    }

    /// Starts a backup to the new directory `name`, beneath the server's backup folder.
    pub async fn backup(&self, name: &str) -> Result<Backup> {
        self.start_backup(v1::BackupRequest { name: name.into(), incremental: false }).await
    }

    /// Starts a backup that shares unchanged files with the newest incremental one.
    ///
    /// ```no_run
    /// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
    /// let taken = client.backup_incremental("monday").await?.finish().await?;
    /// println!("copied {} bytes to {}", taken.copied_bytes, taken.path);
    /// client.prune_backups(7).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn backup_incremental(&self, name: &str) -> Result<Backup> {
        self.start_backup(v1::BackupRequest { name: name.into(), incremental: true }).await
    }

    async fn start_backup(&self, request: v1::BackupRequest) -> Result<Backup> {
        Ok(Backup(self.call(Repeat::Never, request, kv!(backup)).await?))
    }

    /// Lists the full backups by name, and then the incremental ones from the oldest.
    pub async fn backups(&self) -> Result<Vec<v1::BackupInfo>> {
        let request = v1::ListBackupsRequest {};
        Ok(self.call(Repeat::Never, request, kv!(list_backups)).await?.backups)
    }

    /// Has the server read all of an incremental backup, and returns its size.
    ///
    /// # Errors
    /// [`DataLoss`](crate::Code::DataLoss) names a file that is damaged or missing.
    pub async fn verify_backup(&self, name: &str) -> Result<u64> {
        let request = v1::VerifyBackupRequest { name: name.into() };
        Ok(self.call(Repeat::Never, request, kv!(verify_backup)).await?.verified_bytes)
    }

    /// Removes one incremental backup.
    pub async fn remove_backup(&self, name: &str) -> Result<()> {
        let request = v1::RemoveBackupRequest { name: name.into() };
        self.call(Repeat::Never, request, kv!(remove_backup)).await?;
        Ok(())
    }

    /// Removes all but the newest `keep` incremental backups, and returns their names.
    pub async fn prune_backups(&self, keep: u32) -> Result<Vec<String>> {
        let request = v1::PruneBackupsRequest { keep };
        Ok(self.call(Repeat::Never, request, kv!(prune_backups)).await?.removed)
    }
}
