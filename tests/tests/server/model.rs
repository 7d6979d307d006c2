//! Random operations over gRPC, with restarts, against maps in memory.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use fastrand::Rng;
use tierkv_proto::{BatchOutcome, Client, Code, KeyRange, Scan, Snapshot, Swap};

use crate::support::{assert_refused, contents, noise, small};

type Keys = BTreeMap<Bytes, Bytes>;
type Model = BTreeMap<&'static str, Keys>;

const NAMESPACES: [&str; 3] = ["default", "plain", "with-ttl"];
const STEPS_BETWEEN_RESTARTS: usize = 700;

/// `TIERKV_TEST_SEEDS` runs more seeds.
#[tokio::test]
async fn random_operations_agree_with_a_model_across_restarts() {
    let seeds = std::env::var("TIERKV_TEST_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut server = small().start();
        let mut run = Run { rng: Rng::with_seed(seed), model: Model::new(), snapshot: None };
        run.model.insert("default", Keys::new());
        for round in 0..4 {
            let client = server.client().await;
            for _ in 0..STEPS_BETWEEN_RESTARTS {
                run.step(&client).await;
            }
            run.snapshot = None;
            if round % 2 == 0 {
                server.kill();
            }
            server.restart();
            run.compare_all(&server.client().await).await;
        }
    }
}

struct Run {
    rng: Rng,
    model: Model,
    snapshot: Option<(Snapshot, Model)>,
}

/// A start, an end and a prefix.
struct Bounds([Bytes; 3]);

impl Bounds {
    fn range(&self) -> KeyRange {
        KeyRange::prefix(&self.0[2]).from(&self.0[0]).until(&self.0[1])
    }

    fn contains(&self, key: &Bytes) -> bool {
        let [start, end, prefix] = &self.0;
        key >= start && (end.is_empty() || key < end) && key.starts_with(prefix)
    }
}

impl Run {
    /// Few keys, the empty one and the extreme bytes among them.
    fn key(&mut self) -> Bytes {
        (0..self.rng.usize(0..=3)).map(|_| [0, b'a', b'b', 0xff][self.rng.usize(..4)]).collect()
    }

    fn value(&mut self) -> Bytes {
        let len = match self.rng.usize(..100) {
            0 => self.rng.usize(..700_000),
            1..10 => 0,
            _ => self.rng.usize(..300),
        };
        noise(self.rng.u64(..), len)
    }

    fn bounds(&mut self) -> Bounds {
        let mut bound = || if self.rng.bool() { self.key() } else { Bytes::new() };
        Bounds([bound(), bound(), bound()])
    }

    /// Bounds that may be deleted: neither all empty nor the wrong way round.
    fn deletable_bounds(&mut self) -> Bounds {
        loop {
            let Bounds([start, end, prefix]) = self.bounds();
            if start.len() + end.len() + prefix.len() > 1 && (end.is_empty() || start <= end) {
                return Bounds([start, end, prefix]);
            }
        }
    }

    fn existing_namespace(&mut self) -> &'static str {
        self.rng.choice(self.model.keys().copied()).unwrap()
    }

    async fn step(&mut self, root: &Client) {
        let name = self.existing_namespace();
        let client = root.with_namespace(name).with_sync(self.rng.usize(..50) == 0);
        let (key, value) = (self.key(), self.value());
        let current = self.model[name].get(&key).cloned();
        match self.rng.usize(..200) {
            0..60 => {
                client.put(&key, value.clone()).await.unwrap();
                self.set(name, key, Some(value));
            }
            60..70 => {
                client.delete(&key).await.unwrap();
                self.set(name, key, None);
            }
            70..74 => {
                let bounds = self.deletable_bounds();
                client.delete_range(bounds.range()).await.unwrap();
                self.model.get_mut(name).unwrap().retain(|key, _| !bounds.contains(key));
            }
            74..90 => {
                let expected =
                    self.rng.choice([current.clone(), None, Some(Bytes::new())]).unwrap();
                let new = self.rng.bool().then_some(value);
                match client.compare_and_swap(&key, expected.clone(), new.clone()).await.unwrap() {
                    Swap::Done(_) if expected == current => self.set(name, key, new),
                    outcome => assert!(expected != current && outcome == Swap::Mismatch(current)),
                }
            }
            90..110 => assert_eq!(client.get(&key).await.unwrap(), current),
            110..120 => {
                let keys: Vec<_> = (0..self.rng.usize(..20)).map(|_| self.key()).collect();
                let expected: Vec<_> =
                    keys.iter().map(|key| self.model[name].get(key).cloned()).collect();
                assert_eq!(client.multi_get(&keys).await.unwrap(), expected);
            }
            120..150 => self.scan(&client, name).await,
            150..175 => self.batch(root).await,
            175..187 => self.pipeline(&client, name).await,
            187..195 => self.read_snapshot(root).await,
            195..197 => self.create_or_drop(root).await,
            197..199 => client.flush().await.unwrap(),
            _ => client.compact(self.bounds().range()).await.unwrap(),
        }
    }

    fn set(&mut self, name: &str, key: Bytes, value: Option<Bytes>) {
        let keys = self.model.get_mut(name).unwrap();
        match value {
            Some(value) => keys.insert(key, value),
            None => keys.remove(&key),
        };
    }

    async fn scan(&mut self, client: &Client, name: &str) {
        let (bounds, reverse, keys_only) = (self.bounds(), self.rng.bool(), self.rng.bool());
        let (limit, after) = (self.rng.usize(..8), self.rng.bool().then(|| self.key()));
        let mut expected: Vec<_> = (self.model[name].iter())
            .filter(|(key, _)| bounds.contains(key))
            .filter(|&(key, _)| {
                after.as_ref().is_none_or(|after| if reverse { key < after } else { key > after })
            })
            .map(|(key, value)| (key.clone(), if keys_only { Bytes::new() } else { value.clone() }))
            .collect();
        if reverse {
            expected.reverse();
        }
        let more = limit > 0 && expected.len() > limit;
        expected.truncate(if more { limit } else { usize::MAX });

        let scan =
            Scan::range(bounds.range()).reverse(reverse).keys_only(keys_only).limit(limit as u64);
        let scan = after.into_iter().fold(scan, Scan::resume_after);
        let mut entries = client.scan(scan).await.unwrap();
        let mut found = Vec::new();
        while let Some(entry) = entries.next().await.unwrap() {
            found.push((entry.key, entry.value));
        }
        assert_eq!((found, entries.has_more()), (expected, more));
    }

    async fn batch(&mut self, root: &Client) {
        let mut batch = root.batch();
        let mut failed = None;
        for index in 0..self.rng.usize(..3) {
            let (name, key) = (self.existing_namespace(), self.key());
            let current = self.model[name].get(&key).cloned();
            let (guarded, holds) = match self.rng.usize(..3) {
                0 => (batch.namespace(name).if_exists(key), current.is_some()),
                1 => (batch.namespace(name).if_absent(key), current.is_none()),
                _ => (
                    batch.namespace(name).if_equals(key, current.clone().unwrap_or_default()),
                    current.is_some(),
                ),
            };
            batch = guarded;
            failed = failed.or((!holds).then_some(index));
        }
        let before = self.model.clone();
        for _ in 0..self.rng.usize(..6) {
            let (name, key, value) = (self.existing_namespace(), self.key(), self.value());
            batch = batch.namespace(name);
            match self.rng.usize(..10) {
                0 => {
                    let bounds = self.deletable_bounds();
                    batch = batch.delete_range(bounds.range());
                    self.model.get_mut(name).unwrap().retain(|key, _| !bounds.contains(key));
                }
                1..3 => {
                    batch = batch.delete(&key);
                    self.set(name, key, None);
                }
                _ => {
                    batch = match name {
                        "with-ttl" => {
                            batch.put_with_ttl(&key, value.clone(), Duration::from_secs(86_400))
                        }
                        _ => batch.put(&key, value.clone()),
                    };
                    self.set(name, key, Some(value));
                }
            }
        }
        let outcome = batch.commit().await.unwrap();
        match failed {
            None => assert!(outcome.is_applied()),
            Some(index) => {
                assert_eq!(outcome, BatchOutcome::ConditionFailed(index));
                self.model = before;
            }
        }
    }

    async fn pipeline(&mut self, client: &Client, name: &str) {
        let mut pipeline = client.pipeline().await.unwrap();
        let mut expected = Vec::new();
        for _ in 0..self.rng.usize(..30) {
            let (key, value) = (self.key(), self.value());
            let current = self.model[name].get(&key).cloned();
            let (read, new) = match self.rng.usize(..8) {
                0..4 => (pipeline.sender.get(&key), (current.clone(), current)),
                4..6 => (pipeline.sender.put(&key, value.clone()), (None, Some(value))),
                6 => (pipeline.sender.delete(&key), (None, None)),
                _ => (
                    pipeline.sender.compare_and_swap(&key, None, Some(value.clone())),
                    (None, current.or(Some(value))),
                ),
            }
            .1;
            expected.push(read);
            self.set(name, key, new);
        }
        let outcomes = pipeline.round_trip().await.unwrap().into_iter();
        assert_eq!(outcomes.map(|it| it.into_value().unwrap()).collect::<Vec<_>>(), expected);
    }

    async fn read_snapshot(&mut self, root: &Client) {
        let new = root.snapshot(Duration::from_secs(600)).await.unwrap();
        let Some((old, model)) = self.snapshot.replace((new, self.model.clone())) else { return };
        for (name, keys) in model {
            let (old, key) = (old.with_namespace(name), self.key());
            assert_eq!(old.get(&key).await.unwrap().as_ref(), keys.get(&key));
            let entries = old.scan(Scan::all()).await.unwrap().collect().await.unwrap();
            assert_eq!(entries.into_iter().map(|it| (it.key, it.value)).collect::<Keys>(), keys);
        }
        old.release().await.unwrap();
    }

    async fn create_or_drop(&mut self, root: &Client) {
        let name = NAMESPACES[self.rng.usize(1..NAMESPACES.len())];
        if self.model.remove(name).is_some() {
            root.drop_namespace(name).await.unwrap();
            assert_refused(root.with_namespace(name).get("key").await, Code::NotFound, name);
            self.snapshot.iter_mut().for_each(|(_, model)| drop(model.remove(name)));
            return;
        }
        match name {
            "with-ttl" => root.create_ttl_namespace(name).await.unwrap(),
            _ => root.create_namespace(name).await.unwrap(),
        };
        assert_refused(root.create_namespace(name).await, Code::AlreadyExists, name);
        self.model.insert(name, Keys::new());
    }

    async fn compare_all(&self, root: &Client) {
        let listed = root.namespaces().await.unwrap();
        let listed: Vec<_> = listed.iter().map(|it| (it.name.as_str(), it.ttl)).collect();
        assert_eq!(
            listed,
            self.model.keys().map(|&name| (name, name == "with-ttl")).collect::<Vec<_>>()
        );
        for (&name, keys) in &self.model {
            let found = contents(&root.with_namespace(name), Scan::all()).await;
            assert_eq!(found, keys.clone().into_iter().collect::<Vec<_>>(), "{name}");
        }
    }
}
