//! What an operator does while the clients work.

use std::{fs, path::Path};

use fastrand::Rng;
use tierkv_proto::v1::ConfigureRequest;
use tierkv_tests::Server;

use crate::{
    MIB,
    calls::Call,
    model::{Change, Value},
    session::Session,
    table::Table,
    verdict::{comes_true, memory_allowed},
};

const BACKUP: &str = "nightly";

pub async fn change_budget(session: &Session<'_>, budget: u64) {
    let Session { recorder, server, phase, .. } = *session;
    recorder.budget.set(recorder.budget.get().max(budget));
    let request = ConfigureRequest { memory: Some(budget), bypass_cache: None };
    let reply = session.timed(Call::Configure, session.client.configure(request)).await.unwrap();
    assert_eq!(reply.memory, budget);
    // A lower budget binds once the server has shrunk to it.
    let fits = async || recorder.sample(server, phase).memory_bytes <= memory_allowed(budget);
    if comes_true(fits).await {
        recorder.budget.set(budget);
    } else {
        recorder.note_fault("a lower budget", format!("of {} MiB was never met", budget / MIB));
    }
}

/// Takes a backup, serves it, and finds in it what was written to `table` just before.
pub async fn back_up(session: &Session<'_>, folder: &Path, table: &mut Table, rng: &mut Rng) {
    let rows = (0..100).map(|key| Change::Put(key, Value::random(rng, 1000))).collect();
    table.write(session, rows).await.unwrap();
    let backup = async { session.client.backup(BACKUP).await?.finish().await };
    session.timed(Call::Backup, backup).await.unwrap();

    let copy = Server::builder().dir(folder.join(BACKUP)).flag("--memory", "128MiB");
    let copy = tokio::task::spawn_blocking(|| copy.start()).await.unwrap();
    table.verify(&copy.client().await).await.unwrap();
    drop(copy);
    fs::remove_dir_all(folder.join(BACKUP)).unwrap();
}
