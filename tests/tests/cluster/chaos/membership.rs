//! Changes of membership. Each ends with a node at every address that the clients know.

use tierkv_tests::eventually;

use super::nemesis::Nemesis;

impl Nemesis<'_> {
    /// Adds a spare, which takes the place of a removed voter, and then the other way round.
    pub(super) async fn replace_live_node(&mut self, index: usize) {
        let spare = self.cluster.nodes.len();
        self.cluster.grow_to(spare + 1).await;
        self.remove(index).await;
        self.cluster.wait_until_joined(spare).await;
        self.linger().await;
        self.cluster[index].stop();
        self.start_wiped(index);
        self.cluster.wait_until_joined(index).await;
        self.remove(spare).await;
        self.cluster.nodes.pop();
        self.cluster.wait_until_joined(index).await;
    }

    /// The node comes back empty while it is still a voter, and must not count as one.
    pub(super) async fn replace_dead_node(&mut self, index: usize) {
        self.cluster[index].kill();
        self.start_wiped(index);
        self.go_on_without(index).await;
        let old = self.cluster[index].id();
        self.remove(index).await;
        self.cluster.wait_until_joined(index).await;
        assert!(self.cluster[index].id() > old, "id {old} was used again");
    }

    /// The node comes back with replicas that others have taken over since.
    pub(super) async fn stay_dead(&mut self, index: usize) {
        self.cluster[index].kill();
        self.cluster.wait_until_replaced(index).await;
        self.cluster[index].start();
    }

    fn start_wiped(&mut self, index: usize) {
        self.cluster[index].wipe();
        self.cluster.point_at_members(index);
        self.cluster[index].start();
    }

    async fn remove(&mut self, index: usize) {
        let id = self.cluster[index].id();
        self.cluster.note(format!("  removing node {id}"));
        let asked = &self.cluster[self.cluster.others(index)[0]];
        eventually(&format!("node {id} is removed"), async || {
            // An attempt that failed may have worked, so the status decides.
            if let Err(error) = asked.client().await.remove_node(id).await {
                println!("removing node {id}: {error}");
            }
            asked.status().await?.nodes.iter().all(|node| node.id != id).then_some(())
        })
        .await;
    }
}
