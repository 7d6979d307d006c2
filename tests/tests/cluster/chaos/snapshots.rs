//! Faults around the installing of snapshots.

use tierkv_tests::eventually;

use super::nemesis::Nemesis;

const STEPS: [&str; 4] =
    ["install-staged", "install-intent", "install-cleared", "install-ingested"];

impl Nemesis<'_> {
    /// One process installs a snapshot, is cut off again at once, and installs another.
    pub(super) async fn snapshots_in_succession(&mut self, index: usize) {
        for _ in 0..2 {
            let before = self.count_snapshots(index).await;
            self.cluster.isolate(index);
            self.cluster.leave_behind(index).await;
            self.cluster.network.heal();
            let node = &self.cluster[index];
            let has_more =
                async || (node.figure("snapshots_installed").await > before).then_some(());
            eventually("a snapshot is installed", has_more).await;
        }
    }

    pub(super) async fn deaths_while_installing(&mut self, index: usize) {
        for step in STEPS {
            self.cluster.note(format!("  at {step}"));
            self.cluster[index].kill();
            self.cluster.leave_behind(index).await;
            // It may reach the step before it says that it serves.
            if let Err(log) = self.cluster[index].try_start(&[("TIERKV_TEST_DIE_AT", step)]) {
                self.cluster.note(format!("  it ended early: {:?}", log.lines().last()));
            }
            let node = &mut self.cluster[index];
            eventually(&format!("it dies at {step}"), async || (!node.is_running()).then_some(()))
                .await;
            node.start();
            // Now, because the next snapshot would hide what this one had damaged.
            self.cluster.settle().await;
            self.cluster.wait_for_a_write(&[index]).await;
            self.cluster.assert_replicas_agree().await;
            self.count_snapshots(index).await;
        }
    }
}
