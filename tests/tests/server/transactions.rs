//! The anomalies of Martin Kleppmann's Hermitage, and some more, in the library and over gRPC.
//!
//! Each step names a transaction, or `-` for a write outside any. A transaction begins at its first
//! step. At the start, `a` is 10 and `b` is 20.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use tierkv::{Db, ErrorKind, NamespaceOptions, Options, WriteOptions};
use tierkv_proto::{Client, Code, Scan};
use tierkv_tests::eventually;

use crate::support::{assert_refused, small, wait_for_stat};

const SCRIPTS: &[(&str, &str)] = &[
    ("G0", "1 put a 11; 2 put a 12; 1 put b 21; 1 commit; 2 put b 22; 2 commit; 3 scan a=12,b=22"),
    ("G1a", "1 put a 101; 2 get a 10; 1 drop; 2 get a 10; 2 commit; 3 get a 10"),
    ("G1b", "1 put a 101; 2 get a 10; 1 put a 11; 1 commit; 2 get a 10; 2 commit; 3 get a 11"),
    (
        "G1c",
        "1 put a 11; 2 put b 22; 1 get b 20; 2 get a 10; 1 commit; 2 conflict; 3 scan a=11,b=20",
    ),
    (
        "OTV",
        "1 put a 11; 1 put b 19; 2 put a 12; 1 commit; 3 get a 11; 2 put b 18; 2 commit; 3 get b 19; 3 commit",
    ),
    ("PMP", "1 scan a=10,b=20; 2 put c 30; 2 commit; 1 scan a=10,b=20; 1 commit"),
    (
        "PMP, writing",
        "1 scan a=10,b=20; 1 put a 20; 1 put b 30; 2 scan a=10,b=20; 2 delete b; 1 commit; 2 conflict",
    ),
    ("P4", "1 get a 10; 2 get a 10; 1 put a 11; 2 put a 11; 1 commit; 2 conflict"),
    ("G-single", "1 get a 10; 2 put a 12; 2 put b 18; 2 commit; 1 get b 20; 1 commit"),
    (
        "G-single, writing",
        "1 get a 10; 2 put a 12; 2 put b 18; 2 commit; 1 delete b; 1 conflict; 3 get b 18",
    ),
    ("G2-item", "1 both 10,20; 2 both 10,20; 1 put a 11; 2 put b 21; 1 commit; 2 conflict"),
    ("G2", "1 scan a=10,b=20; 2 scan a=10,b=20; 1 put c 30; 2 put d 42; 1 commit; 2 conflict"),
    (
        "G2, two edges",
        "1 scan a=10,b=20; 2 put b 25; 2 commit; 3 scan a=10,b=25; 3 commit; 1 put a 0; 1 conflict",
    ),
    ("changed back", "1 get a 10; - put a 11; - put a 10; 1 put c 1; 1 conflict"),
    ("a key that was absent", "1 get c -; - put c 1; - clear c d; 1 put d 1; 1 conflict"),
    (
        "range deletion",
        "1 scan a=10,b=20; 2 get b 20; 3 get a 10; - clear aa c; 1 put x 1; 2 put x 2; 3 put x 3; 1 conflict; 2 conflict; 3 commit",
    ),
    ("dropped namespace", "1 get a 10; - drop; 1 elsewhere; 1 conflict"),
    ("its namesake", "1 scan a=10,b=20; - drop; - create; 1 elsewhere; 1 conflict"),
    (
        "stopping early",
        "1 first a; 2 last b; - put aa 1; 1 put x 1; 2 elsewhere; 2 commit; 1 commit",
    ),
    (
        "before the first",
        "1 first a; 2 last b; - put 0 1; - put c 1; 1 elsewhere; 2 elsewhere; 1 conflict; 2 conflict",
    ),
    (
        "own writes",
        "1 delete a; 1 put aa 1; 1 put b 2; 1 put c 3; 1 get a -; 1 both -,2; 1 scan aa=1,b=2,c=3; 1 last c; 1 delete c; 1 delete b; 1 last aa; 1 delete aa; 1 first -; 1 commit; 2 first -",
    ),
];

/// With the namespace `t`.
enum Store {
    Library(Db),
    Server(Client),
}

/// A transaction's handle on `t`, and that on the default namespace.
enum Open {
    Library(tierkv::Transaction, tierkv::Transaction),
    Server(tierkv_proto::Transaction),
}

/// Runs the same call on either kind, whose results have the same shape.
macro_rules! either {
    ($open:expr, $it:ident => $library:expr, $server:expr) => {
        match $open {
            Open::Library($it, _) => $library.unwrap(),
            Open::Server($it) => $server.unwrap(),
        }
    };
}

impl Store {
    async fn begin(&self) -> Open {
        match self {
            Self::Library(db) => {
                let default = db.transaction();
                Open::Library(default.namespace(&db.namespace("t").unwrap()).unwrap(), default)
            }
            Self::Server(client) => Open::Server(client.transaction().await.unwrap()),
        }
    }

    async fn run(&self, words: &[&str]) {
        let lifetime = |ms: &str| Duration::from_millis(ms.parse().unwrap());
        match (self, words) {
            (Self::Library(db), ["create"]) => {
                _ = db.create_namespace("t", NamespaceOptions::new().ttl(true)).unwrap()
            }
            (Self::Library(db), ["drop"]) => _ = db.drop_namespace("t"),
            (Self::Library(db), ["put", key, value, ttl @ ..]) => {
                let options = ttl.iter().fold(WriteOptions::new(), |it, ms| it.ttl(lifetime(ms)));
                db.namespace("t").unwrap().put_with(key, value, options).unwrap();
            }
            (Self::Library(db), ["clear", start, end]) => {
                db.namespace("t").unwrap().delete_range(tierkv::KeyRange::new(start, end)).unwrap();
            }
            (Self::Server(client), ["create"]) => {
                _ = client.create_ttl_namespace("t").await.unwrap()
            }
            (Self::Server(client), ["drop"]) => _ = client.drop_namespace("t").await,
            (Self::Server(client), ["put", key, value, ttl @ ..]) => {
                let client = ttl.iter().fold(client.clone(), |it, ms| it.with_ttl(lifetime(ms)));
                client.put(key, value.to_string()).await.unwrap();
            }
            (Self::Server(client), ["clear", start, end]) => {
                client.delete_range(tierkv_proto::KeyRange::between(start, end)).await.unwrap();
            }
            _ => panic!("{words:?}"),
        }
    }

    async fn reset(&self) {
        for words in [&["drop"][..], &["create"], &["put", "a", "10"], &["put", "b", "20"]] {
            self.run(words).await;
        }
    }
}

fn text(value: Option<Bytes>) -> String {
    value.map_or("-".into(), |value| String::from_utf8(value.into()).unwrap())
}

impl Open {
    async fn get(&self, key: &str) -> String {
        text(either!(self, it => it.get(key), it.get(key).await))
    }

    async fn scan(&self, reverse: bool, limit: u64) -> Vec<[String; 2]> {
        let pair = |key, value| [text(Some(key)), text(Some(value))];
        either!(self, it =>
            it.scan(tierkv::KeyRange::all()).reverse(reverse).limit(limit)
                .map(|entry| entry.map(|it| pair(it.key, it.value))).collect::<Result<_, _>>(),
            it.scan(Scan::all().reverse(reverse).limit(limit)).collect().await
                .map(|all| all.into_iter().map(|it| pair(it.key, it.value)).collect()))
    }

    fn write_elsewhere(&self) {
        match self {
            Self::Library(_, default) => default.put("elsewhere", "").unwrap(),
            Self::Server(it) => it.with_namespace("").put("elsewhere", "").unwrap(),
        }
    }

    async fn conflicts(self) -> bool {
        match self {
            Self::Library(it, _) => {
                it.commit().inspect_err(|it| assert_eq!(it.kind(), ErrorKind::Conflict)).is_err()
            }
            Self::Server(it) => {
                it.commit().await.inspect_err(|it| assert_eq!(it.code(), Code::Aborted)).is_err()
            }
        }
    }
}

async fn play(store: &Store, name: &str, script: &str) {
    store.reset().await;
    let mut open = HashMap::new();
    for step in script.split("; ") {
        let words: Vec<_> = step.split(' ').collect();
        if words[0] == "-" {
            store.run(&words[1..]).await;
            continue;
        }
        let it = match open.remove(words[0]) {
            Some(it) => it,
            None => store.begin().await,
        };
        match words[1..] {
            ["put", key, value] => {
                either!(&it, it => it.put(key, value), it.put(key, value.to_owned()))
            }
            ["delete", key] => either!(&it, it => it.delete(key), it.delete(key)),
            ["elsewhere"] => it.write_elsewhere(),
            ["get", key, value] => assert_eq!(it.get(key).await, value, "{name}: {step}"),
            ["both", values] => {
                let found =
                    either!(&it, it => it.multi_get(&["a", "b"]), it.multi_get(["a", "b"]).await);
                assert!(found.into_iter().map(text).eq(values.split(',')), "{name}: {step}");
            }
            ["scan", entries] => {
                let found = it.scan(false, 99).await;
                assert!(
                    found.iter().map(|it| it.join("=")).eq(entries.split(',')),
                    "{name}: {found:?}"
                );
            }
            [end @ ("first" | "last"), key] => {
                let found = it.scan(end == "last", 1).await;
                assert_eq!(found.first().map_or("-", |it| &it[0]), key, "{name}: {step}");
            }
            [outcome @ ("commit" | "conflict")] => {
                assert_eq!(it.conflicts().await, outcome == "conflict", "{name}: {step}");
                continue;
            }
            ["drop"] => continue,
            _ => panic!("{step}"),
        }
        open.insert(words[0], it);
    }
}

async fn an_expiry_is_a_conflict(store: &Store) {
    // A machine that stalls may miss the key's life, and then gets a longer one.
    for lifetime in ["300", "3000", "30000"] {
        store.reset().await;
        store.run(&["put", "c", "30", lifetime]).await;
        let [by_key, by_scan, beside] =
            [store.begin().await, store.begin().await, store.begin().await];
        if beside.get("a").await != "10" || by_scan.scan(false, 9).await.len() < 3 {
            continue;
        }
        eventually("it expires", async || {
            (store.begin().await.get("c").await == "-").then_some(())
        })
        .await;
        assert_eq!(by_key.get("c").await, "30");
        [&by_key, &by_scan, &beside].into_iter().for_each(Open::write_elsewhere);
        assert!(by_key.conflicts().await && by_scan.conflicts().await && !beside.conflicts().await);
        return;
    }
    panic!("the key was never seen");
}

async fn shows_no_anomaly(store: Store) {
    for (name, script) in SCRIPTS {
        play(&store, name, script).await;
    }
    an_expiry_is_a_conflict(&store).await;
}

#[tokio::test]
async fn the_library_shows_no_anomaly() {
    let dir = tempfile::tempdir().unwrap();
    shows_no_anomaly(Store::Library(
        Db::open(dir.path(), Options::new().memory(64 << 20)).unwrap(),
    ))
    .await;
}

#[tokio::test]
async fn the_server_shows_no_anomaly_and_keeps_no_snapshot() {
    let server = small().start();
    let client = server.client().await;
    shows_no_anomaly(Store::Server(client.with_namespace("t"))).await;
    wait_for_stat(&client, "/server/snapshots/used", 0).await;
}

#[tokio::test]
async fn a_transaction_at_its_limits_commits_and_one_that_outlives_its_lease_does_not() {
    let server = small().start();
    let client = server.client().await;
    let transaction = client.transaction().await.unwrap();
    let keys = |count: u32| (0..count).map(u32::to_be_bytes);
    transaction.multi_get(keys(32_768)).await.unwrap();
    assert_refused(transaction.get("one more").await, Code::InvalidArgument, "32768");
    keys(32_768).for_each(|key| transaction.put(key, "").unwrap());
    assert_refused(transaction.put("one more", ""), Code::InvalidArgument, "32768");
    assert_eq!(transaction.commit().await.unwrap(), 32_768);

    let too_large = client.transaction().await.unwrap();
    too_large.put("key", vec![0; 17 << 20]).unwrap();
    assert_refused(too_large.commit().await, Code::ResourceExhausted, "limit");
    eventually("its lease is given up", async || {
        (server.stats().await["server"]["snapshots"]["used"] == 0).then_some(())
    })
    .await;

    let hasty = small().flag("--max-snapshot-lease", "1ms").start();
    let client = hasty.client().await;
    let transaction = client.transaction().await.unwrap();
    transaction.put("key", "value").unwrap();
    wait_for_stat(&client, "/server/snapshots/used", 0).await;
    assert_refused(transaction.commit().await, Code::OutOfRange, "too old");
}
