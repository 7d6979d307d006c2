//! Namespaces, flushes, compactions and live settings.

use parking_lot::Mutex;
use tierkv::{Db, NamespaceOptions, ValuePlacement};
use tierkv_proto::v1;
use tonic::Status;

use super::{
    Service,
    convert::{namespace_name, status},
    reply_room::ReplyRoom,
    sharding,
};
use crate::grpc::{Admitted, Replies};

static RESIZING: Mutex<()> = Mutex::new(());

const PLACEMENTS: [(v1::ValuePlacement, ValuePlacement); 3] = [
    (v1::ValuePlacement::Auto, ValuePlacement::Auto),
    (v1::ValuePlacement::Separate, ValuePlacement::Separate),
    (v1::ValuePlacement::Inline, ValuePlacement::Inline),
];

impl Service {
    pub(super) async fn list_namespaces(
        &self,
        request: Admitted<v1::ListNamespacesRequest>,
        replies: &Replies,
    ) -> Result<(), Status> {
        let charge = ReplyRoom::unary(&request, replies).charge(16 << 10).await?;
        drop(request);
        let describe = |it: tierkv::Namespace| v1::Namespace {
            name: it.name().into(),
            ttl: it.has_ttl(),
            sharding: it.sharding().map(sharding::to_wire),
        };
        let namespaces = self.db.namespaces().into_iter().map(describe).collect();
        replies.send(v1::ListNamespacesResponse { namespaces }, charge).await
    }

    pub(super) async fn create_namespace(
        &self,
        request: Admitted<v1::CreateNamespaceRequest>,
    ) -> Result<v1::CreateNamespaceResponse, Status> {
        let (name, ttl) = (namespace_name(&request.name)?.to_owned(), request.ttl);
        let sharding = sharding::from_wire(request.sharding.as_ref())?;
        self.administer(move |db| {
            db.create_namespace(&name, NamespaceOptions::new().ttl(ttl).sharding(sharding))?;
            tracing::info!(name, ttl, "created a namespace");
            Ok(v1::CreateNamespaceResponse {})
        })
        .await
    }

    pub(super) async fn configure_namespace(
        &self,
        request: Admitted<v1::ConfigureNamespaceRequest>,
    ) -> Result<v1::ConfigureNamespaceResponse, Status> {
        let namespace = self.namespace(&request.name)?;
        let wanted = placement(request.values)?;
        self.administer(move |_| {
            if let Some(values) = wanted {
                namespace.set_values(values)?;
                tracing::info!(name = namespace.name(), %values, "placed a namespace's values");
            }
            Ok(configured(&namespace))
        })
        .await
    }

    pub(super) async fn drop_namespace(
        &self,
        request: Admitted<v1::DropNamespaceRequest>,
    ) -> Result<v1::DropNamespaceResponse, Status> {
        let name = namespace_name(&request.name)?.to_owned();
        self.administer(move |db| {
            db.drop_namespace(&name)?;
            tracing::info!(name, "dropped a namespace");
            Ok(v1::DropNamespaceResponse {})
        })
        .await
    }

    pub(super) async fn flush(
        &self,
        _: Admitted<v1::FlushRequest>,
    ) -> Result<v1::FlushResponse, Status> {
        self.administer(|db| db.flush().map(|()| v1::FlushResponse {})).await
    }

    pub(super) async fn compact(
        &self,
        request: Admitted<v1::CompactRequest>,
    ) -> Result<v1::CompactResponse, Status> {
        let namespace = self.namespace(&request.namespace)?;
        let range = self.range(&request.start, &request.end, &request.prefix)?;
        drop(request);
        self.workers
            .compactions
            .run(move || namespace.compact_range(range))
            .await?
            .map_err(status)?;
        Ok(v1::CompactResponse {})
    }

    pub(super) async fn configure(
        &self,
        request: Admitted<v1::ConfigureRequest>,
    ) -> Result<v1::ConfigureResponse, Status> {
        let v1::ConfigureRequest { memory, bypass_cache } = *request;
        let (admissions, limits) =
            (Vec::from_iter(self.admissions().cloned()), self.limit_settings.clone());
        self.administer(move |db| {
            if let Some(memory) = memory {
                let _one_at_a_time = RESIZING.lock();
                // The budget has changed even if the flush that it called for fails.
                let outcome = db.set_memory(memory);
                let capacity = limits.in_flight(db.memory()) / admissions.len() as u64;
                admissions.iter().for_each(|it| it.set_capacity(capacity));
                outcome?;
                tracing::info!(memory, "changed the memory budget");
            }
            if let Some(bypass) = bypass_cache {
                db.set_cache_bypass(bypass)?;
                tracing::info!(bypass, "changed whether the cache is bypassed");
            }
            Ok(v1::ConfigureResponse {
                memory: db.memory(),
                bypass_cache: db.stats().fs.cache.bypassed,
            })
        })
        .await
    }

    async fn administer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Db) -> tierkv::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        let db = self.db.clone();
        self.workers.admin.run(move || work(&db)).await?.map_err(status)
    }
}

/// `None` leaves it as it is.
pub(super) fn placement(number: i32) -> Result<Option<ValuePlacement>, Status> {
    let wanted = PLACEMENTS.iter().find(|it| i32::from(it.0) == number).map(|it| it.1);
    if wanted.is_none() && number != 0 {
        return Err(Status::invalid_argument(format!(
            "there is no placement of values numbered {number}"
        )));
    }
    Ok(wanted)
}

pub(super) fn configured(namespace: &tierkv::Namespace) -> v1::ConfigureNamespaceResponse {
    let now = PLACEMENTS.iter().find(|it| it.1 == namespace.values());
    v1::ConfigureNamespaceResponse { values: now.map_or(0, |it| it.0.into()) }
}
