//! Online backups, which may go only beneath the configured folder.

use std::{
    ops::ControlFlow,
    path::{Path, PathBuf},
    pin::pin,
    time::Duration,
};

use prost::Message;
use tierkv::{Backups, Progress};
use tierkv_proto::v1::{self, BackupRequest, BackupResponse};
use tokio::sync::watch;
use tonic::Status;

use super::{
    Service,
    convert::{backup_info, status},
    reply_room::ReplyRoom,
};
use crate::grpc::{Admitted, Replies};

const REPORT_PERIOD: Duration = Duration::from_millis(100);
const MAX_NAME: usize = 128;

type Report<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

impl Service {
    pub(super) async fn backup(
        &self,
        request: Admitted<BackupRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let db = self.db.clone();
        self.take_backup(request, replies, move |path, is_incremental, report| match is_incremental
        {
            true => db.backup_incremental(path, report),
            false => db.backup_with(path, report),
        })
        .await
    }

    /// `copy` runs on a thread of its own.
    pub(super) async fn take_backup(
        &self,
        request: Admitted<BackupRequest>,
        replies: &Replies,
        copy: impl FnOnce(&Path, bool, Report) -> tierkv::Result<Progress> + Send + 'static,
    ) -> Result<(), Status> {
        let (path, is_incremental) = (self.backup_path(&request.name)?, request.incremental);
        drop(request);
        let (progress, mut latest) = watch::channel(BackupResponse::default());
        let mut copy = pin!(self.workers.backups.run(move || {
            // Not even an empty directory is used, since it may be a link to somewhere else.
            if path.symlink_metadata().is_ok() {
                return Err(Status::already_exists("there is a backup of that name already"));
            }
            // Sending fails once the call has ended, which abandons the backup.
            let mut report = |so_far| match progress.send(response(so_far)) {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            };
            let copied = copy(&path, is_incremental, &mut report).map_err(status)?;
            let path = path.display().to_string();
            tracing::info!(path, bytes = copied.copied_bytes, "took a backup");
            Ok(BackupResponse { path, ..response(copied) })
        }));

        replies.begin()?;
        loop {
            match tokio::time::timeout(REPORT_PERIOD, &mut copy).await {
                Ok(done) => return replies.send_small(done??).await,
                Err(_) if latest.has_changed().unwrap_or(false) => {
                    let so_far = latest.borrow_and_update().clone();
                    replies.send_small(so_far).await?;
                }
                Err(_) => {}
            }
        }
    }

    pub(super) async fn list_backups(
        &self,
        request: Admitted<v1::ListBackupsRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let backups = self.backups()?;
        let listed = self.workers.admin.run(move || backups.list()).await?.map_err(status)?;
        let reply =
            v1::ListBackupsResponse { backups: listed.into_iter().map(backup_info).collect() };
        let charge = ReplyRoom::unary(&request, replies).charge(reply.encoded_len()).await?;
        replies.send(reply, charge).await
    }

    pub(super) async fn verify_backup(
        &self,
        request: Admitted<v1::VerifyBackupRequest>,
    ) -> Result<v1::VerifyBackupResponse, Status> {
        self.backup_path(&request.name)?;
        let (backups, (call, _in_progress)) = (self.backups()?, watch::channel(()));
        let go_on = move |_| {
            if call.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        let read = self.workers.backups.run(move || backups.verify(&request.name, go_on)).await?;
        Ok(v1::VerifyBackupResponse { verified_bytes: read.map_err(status)? })
    }

    pub(super) async fn remove_backup(
        &self,
        request: Admitted<v1::RemoveBackupRequest>,
    ) -> Result<v1::RemoveBackupResponse, Status> {
        self.backup_path(&request.name)?;
        let backups = self.backups()?;
        self.workers.backups.run(move || backups.remove(&request.name)).await?.map_err(status)?;
        Ok(v1::RemoveBackupResponse {})
    }

    pub(super) async fn prune_backups(
        &self,
        request: Admitted<v1::PruneBackupsRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let (backups, keep) = (self.backups()?, request.keep as usize);
        let removed =
            self.workers.backups.run(move || backups.prune(keep)).await?.map_err(status)?;
        tracing::info!(removed = removed.len(), "pruned the backups");
        replies.send_small(v1::PruneBackupsResponse { removed }).await
    }

    fn backups(&self) -> Result<Backups, Status> {
        Ok(self.db.backups(self.backup_folder()?))
    }

    fn backup_folder(&self) -> Result<&Path, Status> {
        self.backup_dir.as_deref().ok_or_else(|| {
            Status::failed_precondition(
                "the server has no backup folder: start it with --backup-dir",
            )
        })
    }

    fn backup_path(&self, name: &str) -> Result<PathBuf, Status> {
        let folder = self.backup_folder()?;
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if !(1..=MAX_NAME).contains(&name.len())
            || name.starts_with('.')
            || !name.bytes().all(allowed)
        {
            return Err(Status::invalid_argument(format!(
                "a backup's name is not a path: it takes 1 to {MAX_NAME} letters, digits, `.`, `_` \
                 and `-`, and does not start with a dot"
            )));
        }
        Ok(folder.join(name))
    }
}

fn response(progress: Progress) -> BackupResponse {
    BackupResponse {
        copied_bytes: progress.copied_bytes,
        total_bytes: progress.total_bytes,
        path: String::new(),
    }
}
