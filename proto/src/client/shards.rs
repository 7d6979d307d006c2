//! Creates, lists and splits the shards of a namespace.

use bytes::Bytes;
use tonic::Code;

use super::{Client, Repeat, Route, kv};
use crate::{Error, Result, v1};

impl Client {
    /// Creates a namespace that a cluster spreads over its nodes, and returns a client for it.
    /// With `ttl`, its keys may expire. [`v1::Sharding`] says what it promises.
    ///
    /// ```no_run
    /// use tierkv_proto::v1::{Sharding, sharding::Prefix};
    ///
    /// # async fn example(client: tierkv_proto::Client) -> tierkv_proto::Result<()> {
    /// let sharding = Sharding { prefix: Some(Prefix::PrefixSeparator("/".into())) };
    /// let users = client.create_sharded_namespace("users", false, sharding).await?;
    /// users.batch().put("ann/city", "Oslo").put("ann/age", "41").commit().await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// `Unimplemented` if the server is from before shards. Nothing is created then.
    pub async fn create_sharded_namespace(
        &self,
        name: &str,
        ttl: bool,
        sharding: v1::Sharding,
    ) -> Result<Self> {
        // Such a server would ignore `sharding`, and create a plain namespace.
        self.with_namespace("").list_shards().await?;
        let request =
            v1::CreateNamespaceRequest { name: name.into(), ttl, sharding: Some(sharding) };
        let client = self.create(request).await?;
        if let Route::Cluster(members) = &self.route {
            members.routing.forget(name);
        }
        Ok(client)
    }

    /// The shards of this client's namespace in order of key, as the server that is asked knows
    /// them. There are none if the namespace is not sharded.
    pub async fn list_shards(&self) -> Result<Vec<v1::Shard>> {
        let request = v1::ListShardsRequest { namespace: self.namespace.clone() };
        Ok(self.call(Repeat::Freely, request, kv!(list_shards)).await.map_err(explain)?.shards)
    }

    /// Makes a shard of this client's namespace begin with the prefix of `key`, ahead of a load.
    /// It succeeds if one begins there already.
    ///
    /// # Errors
    /// `ResourceExhausted` if the cluster has as many shards as it can hold.
    pub async fn split_shard(&self, key: impl Into<Bytes>) -> Result<()> {
        let request = v1::SplitShardRequest { namespace: self.namespace.clone(), key: key.into() };
        self.call(Repeat::Freely, request, kv!(split_shard)).await.map_err(explain)?;
        Ok(())
    }
}

fn explain(error: Error) -> Error {
    match error.code() {
        Code::Unimplemented => Error::new(error.code(), "the server is too old to have shards"),
        _ => error,
    }
}
