//! The order of events. Every lap is the same, so that laps can be compared.

use std::time::{Duration, Instant};

use fastrand::Rng;
use tierkv_proto::KeyRange;
use tokio::time::sleep;

use crate::{
    MIB, administration,
    bulk::Bulk,
    calls::Call,
    model::{Change, Value},
    recorder::Phase,
    rig::{OTHER_BUDGETS, Rig},
    session::Session,
    table::Table,
    verdict::{DEAD_BYTES_ALLOWED, MOST_LOGS, comes_true},
    workloads::Workloads,
};

const SAMPLE_PERIOD: Duration = Duration::from_millis(500);
/// The least work of a steady phase, so that a slow machine shows what a fast one does.
const LEAST_TRIMS: u64 = 2_000;

pub struct Soak {
    workloads: Workloads,
    bulk: Bulk,
    backed_up: Table,
    compacted: Table,
    rng: Rng,
    lap_length: Duration,
    rig: Rig,
}

impl Soak {
    pub async fn start(seed: u64, lap_length: Duration) -> Self {
        let (rig, mut rng) = (Rig::start(seed), Rng::with_seed(seed));
        let session = connect(&rig, Phase::Import).await;
        let workloads = Workloads::create(&session, &mut rng, lap_length / 10).await;
        let bulk = Bulk::create(&session, rng.fork()).await;
        let [backed_up, compacted] = ["backed-up", "compacted"].map(Table::new);
        for table in [&backed_up, &compacted] {
            table.create(&session).await.unwrap();
        }
        Self { workloads, bulk, backed_up, compacted, rng, lap_length, rig }
    }

    pub async fn run_lap(&mut self, lap: u64) {
        let end = Instant::now() + self.lap_length;
        self.rig.recorder.lap.set(lap);
        self.import().await;
        // No kill or flush comes in between, since either would tidy up for the server.
        self.work_steadily().await;
        self.rest().await;
        self.trickle().await;
        self.administer().await;
        self.kill().await;
        self.fill_disk().await;
        self.kill().await;
        while Instant::now() < end {
            self.kill().await;
        }
        println!("Lap {lap} is done.");
    }

    /// Returns the number of faults.
    pub fn finish(mut self) -> usize {
        for call in Call::ALL.iter().filter(|&&call| self.rig.recorder.count(call) == 0) {
            self.rig.recorder.note_fault(call.name(), "never succeeded".into());
        }
        self.rig.server.stop();
        self.rig.judge()
    }

    async fn import(&mut self) {
        let session = connect(&self.rig, Phase::Import).await;
        let import = async { self.bulk.import_and_discard(&session).await.unwrap() };
        beside(&mut self.workloads, &session, import).await;
    }

    async fn work_steadily(&mut self) {
        let session = connect(&self.rig, Phase::Steady).await;
        let recorder = session.recorder;
        let goal = recorder.count(Call::DeleteRange) + LEAST_TRIMS;
        let wait = async {
            sleep(self.lap_length * 3 / 5).await;
            while recorder.count(Call::DeleteRange) < goal {
                sleep(SAMPLE_PERIOD).await;
            }
        };
        beside(&mut self.workloads, &session, wait).await;
    }

    /// Makes no call until the space of dead data has come back.
    async fn rest(&mut self) {
        self.workloads.release_snapshot().await;
        let Rig { server, recorder, .. } = &self.rig;
        let (live, mut stored) = (self.workloads.live_bytes(), 0);
        let has_shrunk = async || {
            stored = recorder.sample(server, Phase::Rest).table_bytes;
            stored <= live + DEAD_BYTES_ALLOWED
        };
        if !comes_true(has_shrunk).await {
            let fault = format!("stayed at {} MiB for {} MiB of data", stored / MIB, live / MIB);
            recorder.note_fault("tables at rest", fault);
        }
    }

    /// Begins many logs behind one unflushed key. They hold so few bytes that only their number
    /// can call for a flush.
    async fn trickle(&mut self) {
        let session = connect(&self.rig, Phase::Trickle).await;
        let mut put = || vec![Change::Put(0, Value::random(&mut self.rng, 8))];
        self.backed_up.write(&session, put()).await.unwrap();
        let client = self.compacted.client(&session.client);
        for _ in 0..MOST_LOGS * 5 / 4 {
            self.compacted.write(&session, put()).await.unwrap();
            client.compact(KeyRange::all()).await.unwrap();
        }
        session.sample();
    }

    async fn administer(&mut self) {
        let session = connect(&self.rig, Phase::Administration).await;
        let operate = async {
            let folder = self.rig.backups.path();
            administration::back_up(&session, folder, &mut self.backed_up, &mut self.rng).await;
            for budget in OTHER_BUDGETS {
                administration::change_budget(&session, budget).await;
                sleep(self.lap_length / 20).await;
            }
        };
        beside(&mut self.workloads, &session, operate).await;
    }

    async fn fill_disk(&mut self) {
        let Some(disk) = &self.rig.disk else { return };
        let session = connect(&self.rig, Phase::FullDisk).await;
        beside(&mut self.workloads, &session, self.bulk.fill_and_empty(&session, disk)).await;
    }

    async fn kill(&mut self) {
        let session = connect(&self.rig, Phase::Kill).await;
        let delay = self.lap_length.mul_f64(self.rng.f64() / 20.0);
        let kill = async {
            sleep(delay).await;
            session.kill();
        };
        beside(&mut self.workloads, &session, kill).await;
        self.rig.reopen();

        let session = connect(&self.rig, Phase::Recovery).await;
        self.workloads.recover(&session).await;
        for table in
            self.bulk.tables().into_iter().chain([&mut self.backed_up, &mut self.compacted])
        {
            table.verify(&session.client).await.unwrap();
        }
        session.sample();
    }
}

async fn connect(rig: &Rig, phase: Phase) -> Session<'_> {
    Session::connect(&rig.server, &rig.recorder, phase).await
}

/// Runs the workloads and takes samples for as long as `event` lasts.
async fn beside(workloads: &mut Workloads, session: &Session<'_>, event: impl Future<Output = ()>) {
    let event = async {
        Box::pin(event).await;
        session.is_ending.set(true);
    };
    let sample = async {
        loop {
            sleep(SAMPLE_PERIOD).await;
            session.sample();
        }
    };
    tokio::select! {
        _ = async { tokio::join!(Box::pin(workloads.run(session)), event) } => session.sample(),
        () = sample => {}
    }
}
