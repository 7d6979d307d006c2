//! Online backups, which may go only beneath the configured folder.

use std::{ops::ControlFlow, path::PathBuf, pin::pin, time::Duration};

use tierkv::Progress;
use tierkv_proto::v1::{BackupRequest, BackupResponse};
use tokio::sync::watch;
use tonic::Status;

use super::{Service, convert::status};
use crate::grpc::{Admitted, Replies};

const REPORT_PERIOD: Duration = Duration::from_millis(100);
const MAX_NAME: usize = 128;

impl Service {
    pub(super) async fn backup(
        &self,
        request: Admitted<BackupRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let path = self.backup_path(&request.name)?;
        drop(request);
        let (progress, mut latest) = watch::channel(BackupResponse::default());
        let db = self.db.clone();
        let mut copy = pin!(self.workers.backups.run(move || {
            // Not even an empty directory is used, since it may be a link to somewhere else.
            if path.symlink_metadata().is_ok() {
                return Err(Status::already_exists("there is a backup of that name already"));
            }
            // Sending fails once the call has ended, which abandons the backup.
            let report = |so_far| match progress.send(response(so_far)) {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            };
            let copied = db.backup_with(&path, report).map_err(status)?;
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

    fn backup_path(&self, name: &str) -> Result<PathBuf, Status> {
        let folder = self.backup_dir.as_ref().ok_or_else(|| {
            Status::failed_precondition(
                "the server has no backup folder: start it with --backup-dir",
            )
        })?;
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
