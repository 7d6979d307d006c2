//! The calls that administer a cluster. None is repeated, and a single server refuses all but
//! `locate` with `FailedPrecondition`.

use super::{Client, Repeat, kv};
use crate::{Result, v1, v1::cluster_client::ClusterClient};

/// One method of the service `Cluster`, in the form that [`Client::call`] takes.
macro_rules! cluster {
    ($method:ident) => {
        |channel, request| async move { ClusterClient::new(channel).$method(request).await }
    };
}

impl Client {
    /// Starts a cluster from the node that is asked, with the data that it has.
    pub async fn init_cluster(&self) -> Result<v1::InitClusterResponse> {
        self.call(Repeat::Never, v1::InitClusterRequest {}, cluster!(init_cluster)).await
    }

    /// Describes the cluster as the node that is asked sees it. It needs no quorum.
    ///
    /// ```no_run
    /// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
    /// for node in client.cluster_status().await?.nodes {
    ///     println!("{} at {} is up: {}", node.id, node.address, node.up);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn cluster_status(&self) -> Result<v1::ClusterStatusResponse> {
        self.call(Repeat::Never, v1::ClusterStatusRequest {}, cluster!(cluster_status)).await
    }

    /// Moves a node's shards away, and removes it for good. Fails with `FailedPrecondition` if that
    /// would lose the quorum.
    pub async fn remove_node(&self, node: u64) -> Result<()> {
        self.call(Repeat::Never, v1::RemoveNodeRequest { node }, cluster!(remove_node)).await?;
        Ok(())
    }

    /// Makes a voter the leader.
    pub async fn transfer_leader(&self, node: u64) -> Result<()> {
        let request = v1::TransferLeaderRequest { node };
        self.call(Repeat::Never, request, cluster!(transfer_leader)).await?;
        Ok(())
    }

    /// Has every replica hash its data at one place in the log.
    pub async fn verify_replicas(&self) -> Result<v1::VerifyReplicasResponse> {
        self.call(Repeat::Never, v1::VerifyReplicasRequest {}, cluster!(verify_replicas)).await
    }

    /// Says what part the server that is asked has in a cluster. A single server leaves every
    /// field unset.
    pub async fn locate(&self) -> Result<v1::LocateResponse> {
        self.call(Repeat::Never, v1::LocateRequest {}, kv!(locate)).await
    }
}
