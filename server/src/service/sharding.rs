//! The rules of sharded namespaces. A single server keeps them too, with one shard.

use std::num::NonZeroU8;

use prost::Message;
use tierkv::{KeyRange, Namespace, replica::Sharding};
use tierkv_cluster::{Bookmark, Cursor, covers};
use tierkv_proto::v1::{self, condition::Test, mutation::Kind, sharding::Prefix};
use tonic::Status;

use super::{Service, reply_room::ReplyRoom};
use crate::grpc::{Admitted, Replies};

/// Some keys of one sharded namespace.
#[derive(Clone)]
pub struct Scope {
    pub namespace: String,
    pub keys: KeyRange,
}

impl Service {
    pub(super) async fn list_shards(
        &self,
        request: Admitted<v1::ListShardsRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let namespace = self.namespace(&request.namespace)?;
        let whole = namespace
            .sharding()
            .map(|_| v1::Shard { namespace: namespace.name().into(), ..Default::default() });
        send_shards(whole.into_iter().collect(), &request, replies).await
    }

    pub(super) async fn split_shard(
        &self,
        request: Admitted<v1::SplitShardRequest>,
    ) -> Result<v1::SplitShardResponse, Status> {
        self.check_split(&request).map(|()| v1::SplitShardResponse {})
    }

    pub(super) fn check_split(&self, request: &v1::SplitShardRequest) -> Result<(), Status> {
        self.check_key(&request.key)?;
        let namespace = self.namespace(&request.namespace)?;
        let refusal = || {
            Status::failed_precondition(format!("namespace {:?} is not sharded", namespace.name()))
        };
        namespace.sharding().map(drop).ok_or_else(refusal)
    }

    /// The prefix that a new snapshot is to show, if it is of a sharded namespace.
    pub(super) fn scope_of(
        &self,
        request: &v1::CreateSnapshotRequest,
    ) -> Result<Option<Scope>, Status> {
        self.check_key(&request.key)?;
        let sharding = self.namespace(&request.namespace)?.sharding();
        Ok(sharding.map(|it| Scope {
            namespace: request.namespace.clone(),
            keys: it.kin_of(&request.key),
        }))
    }

    /// The least range that holds all keys of a batch, if it names a sharded namespace. Unless it
    /// `may_span`, that must be within one prefix.
    pub(super) fn footprint(
        &self,
        batch: &v1::BatchRequest,
        may_span: bool,
    ) -> Result<Option<Scope>, Status> {
        let mut last = "";
        let mut others =
            namespaces(batch).filter(|&name| std::mem::replace(&mut last, name) != name);
        let sharded =
            others.find_map(|name| Some((name, self.db.namespace(name).ok()?.sharding()?)));
        let Some((name, sharding)) = sharded else { return Ok(None) };
        if let Some(other) = namespaces(batch).find(|&other| other != name) {
            let other = self.namespace(other)?;
            return Err(Status::failed_precondition(format!(
                "namespace {name:?} is sharded, so a batch or a transaction cannot also use {:?}",
                other.name()
            )));
        }
        let tested = batch.conditions.iter().map(|it| match &it.test {
            Some(Test::UnchangedUntil(end)) => self.range(&it.key, end, &[]),
            _ => self.check_key(&it.key).map(|()| KeyRange::key(&it.key)),
        });
        let changed =
            batch.mutations.iter().filter_map(|it| it.kind.as_ref()).map(|kind| match kind {
                Kind::Put(v1::PutRequest { key, .. })
                | Kind::Delete(v1::DeleteRequest { key, .. }) => {
                    self.check_key(key).map(|()| KeyRange::key(key))
                }
                Kind::DeleteRange(delete) => self.deleted_range(delete),
            });
        let (mut keys, mut prefix) = (None::<KeyRange>, None);
        for range in tested.chain(changed) {
            let range = range?;
            if range.is_empty() {
                continue;
            }
            if !may_span {
                let prefix = prefix.get_or_insert_with(|| sharding.kin_of(range.start()));
                if !covers(prefix, &range) {
                    return Err(beyond(name, "a batch or a transaction", prefix));
                }
            }
            keys = Some(keys.map_or_else(|| range.clone(), |keys| hull(&keys, &range)));
        }
        Ok(Some(Scope { namespace: name.into(), keys: keys.unwrap_or_else(|| KeyRange::key([])) }))
    }
}

pub async fn send_shards<M>(
    shards: Vec<v1::Shard>,
    request: &Admitted<M>,
    replies: &Replies,
) -> Result<(), Status> {
    let reply = v1::ListShardsResponse { shards };
    let charge = ReplyRoom::unary(request, replies).charge(reply.encoded_len()).await?;
    replies.send(reply, charge).await
}

pub fn namespaces(batch: &v1::BatchRequest) -> impl Iterator<Item = &str> {
    let changed =
        batch.mutations.iter().filter_map(|it| it.kind.as_ref()).map(|kind| target(kind).0);
    batch.conditions.iter().map(|it| &*it.namespace).chain(changed)
}

/// The namespace, and the key or the start of the range.
pub fn target(kind: &Kind) -> (&str, &[u8]) {
    match kind {
        Kind::Put(it) => (&it.namespace, &it.key),
        Kind::Delete(it) => (&it.namespace, &it.key),
        Kind::DeleteRange(it) => (&it.namespace, &it.start),
    }
}

/// Whether a batch has conditions that need its snapshot.
pub fn has_reads(batch: &v1::BatchRequest) -> bool {
    batch
        .conditions
        .iter()
        .any(|it| matches!(it.test, Some(Test::Unchanged(_) | Test::UnchangedUntil(_))))
}

/// Whether a snapshot of `scope`, or else of all that is not sharded, shows what is to be read.
pub fn check_scope(
    scope: Option<&Scope>,
    namespace: &Namespace,
    stays_in: impl Fn(&KeyRange) -> bool,
) -> Result<(), Status> {
    match scope {
        None if namespace.sharding().is_some() => Err(needs_own_snapshot(namespace.name())),
        Some(scope) if scope.namespace != namespace.name() || !stays_in(&scope.keys) => {
            Err(beyond(&scope.namespace, "a snapshot or a transaction", &scope.keys))
        }
        _ => Ok(()),
    }
}

pub fn needs_own_snapshot(name: &str) -> Status {
    Status::failed_precondition(format!(
        "namespace {name:?} is sharded, so a snapshot must be of one of its prefixes: name it and a key when taking one"
    ))
}

pub fn created_anew(name: &str) -> Status {
    Status::unavailable(format!("namespace {name:?} has just been created anew"))
}

/// Refuses a scan that asks for a cursor and cannot have one.
pub fn check_scan(request: &v1::ScanRequest, is_sharded: bool) -> Result<(), Status> {
    if request.with_cursor && (!is_sharded || request.snapshot != 0 || request.stale) {
        return Err(Status::invalid_argument(
            "a cursor needs a sharded namespace, and a scan with no snapshot that is not stale",
        ));
    }
    Ok(())
}

/// Where a watch is to go on from, if it has a cursor.
pub fn cursor_of(request: &v1::WatchRequest, is_sharded: bool) -> Result<Option<Cursor>, Status> {
    if is_sharded && request.after_sequence.is_some() {
        return Err(Status::failed_precondition(format!(
            "namespace {:?} is sharded, so a watch resumes from a cursor and not from a sequence number",
            request.namespace
        )));
    } else if !is_sharded && !request.cursor.is_empty() {
        return Err(Status::invalid_argument("only a watch of a sharded namespace takes a cursor"));
    }
    (!request.cursor.is_empty()).then(|| Cursor::decode(&request.cursor)).transpose()
}

/// That of a single server.
pub fn lone_cursor(namespace: &str, range: KeyRange, sequence: u64) -> Cursor {
    let space = Cursor::space_by_name(namespace);
    Cursor {
        cluster: 0,
        space,
        range,
        bookmarks: vec![Bookmark { sequence, ..Default::default() }],
    }
}

pub fn from_wire(sharding: Option<&v1::Sharding>) -> Result<Option<Sharding>, Status> {
    let rule = |sharding: &v1::Sharding| match &sharding.prefix {
        None => Ok(Sharding::ByKey),
        Some(Prefix::PrefixLength(length)) => {
            let length = u8::try_from(*length).ok().and_then(NonZeroU8::new);
            length
                .map(Sharding::ByLength)
                .ok_or_else(|| Status::invalid_argument("a prefix's length must be from 1 to 255"))
        }
        Some(Prefix::PrefixSeparator(separator)) => match **separator {
            [byte] => Ok(Sharding::BySeparator(byte)),
            _ => Err(Status::invalid_argument("a prefix's separator must be one byte")),
        },
    };
    sharding.map(rule).transpose()
}

pub fn to_wire(sharding: Sharding) -> v1::Sharding {
    let prefix = match sharding {
        Sharding::ByKey => None,
        Sharding::ByLength(length) => Some(Prefix::PrefixLength(length.get().into())),
        Sharding::BySeparator(byte) => Some(Prefix::PrefixSeparator(vec![byte].into())),
    };
    v1::Sharding { prefix }
}

fn beyond(namespace: &str, what: &str, prefix: &KeyRange) -> Status {
    let start = prefix.start();
    let unit = if *prefix == KeyRange::key(start) { "key" } else { "prefix" };
    Status::failed_precondition(format!(
        "namespace {namespace:?} is sharded, so {what} must stay within one prefix, and this one goes beyond the {unit} \"{}\"",
        start[..start.len().min(100)].escape_ascii()
    ))
}

fn hull(a: &KeyRange, b: &KeyRange) -> KeyRange {
    let start = a.start().min(b.start());
    a.end()
        .zip(b.end())
        .map_or_else(|| KeyRange::starting_at(start), |(a, b)| KeyRange::new(start, a.max(b)))
}
