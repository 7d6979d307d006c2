//! Version 1 of what nodes store and send, as it was first written. These fixtures never change.

use std::fmt::Debug;
use std::path::{Path, PathBuf};

use openraft::RaftLogReader;
use prost::Message;
use tierkv::replica::Replica;
use tierkv::{Db, ErrorKind, KeyRange, Options};

use super::{apply, carry, disk, open, stores};
use crate::base::{ROOT, VERSION, pb};
use crate::store::{IDENTITY, Keys, Outgoing, Staged, load, put};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

fn copy_of_member() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    for file in fixture("member-1").read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), dir.path().join(file.file_name())).unwrap();
    }
    dir
}

fn options() -> Options {
    Options::new().memory(64 << 20)
}

#[tokio::test]
async fn a_member_s_directory_opens_whole() {
    let dir = copy_of_member();
    let replica = Replica::open(&dir, options()).unwrap();
    let (mut log, machine) = stores(replica.clone(), Keys(ROOT)).unwrap();
    let state = machine.0.state.borrow().clone();
    assert_eq!(load::<pb::Identity>(&replica, &IDENTITY).unwrap().unwrap().node, 1);
    assert_eq!(
        state.roster().unwrap().nodes[&1].addresses.as_ref().unwrap().peer,
        "127.0.0.1:7520"
    );
    assert!(state.membership().voter_ids().eq([1]));
    assert!(log.read_vote().await.unwrap().unwrap().committed);

    // Applying its log again from the start must change nothing, since every command is then out of turn.
    let entries = log.try_get_log_entries(..).await.unwrap();
    assert_eq!(entries.last().unwrap().log_id, state.applied().unwrap());
    let before = replica.position();
    apply(&mut machine.clone(), entries).await.unwrap();
    assert_eq!(replica.position(), before);

    let answer = machine.0.answer(0, &[0xab; 16]).unwrap().unwrap();
    assert_eq!(answer.sequence, Some(before.sequence));
    assert_eq!(replica.db().get("fruit").unwrap().unwrap(), "apple");
    let session =
        replica.db().namespace("sessions").unwrap().scan(KeyRange::all()).next().unwrap().unwrap();
    assert!(session.value == "open" && session.expires_at.is_some());
}

#[tokio::test]
async fn a_cluster_of_a_newer_version_is_refused() {
    let dir = copy_of_member();
    assert_eq!(Db::open(&dir, options()).unwrap_err().kind(), ErrorKind::Incompatible);
    let replica = Replica::open(&dir, options()).unwrap();
    let roster = Some(pb::Roster { version: VERSION + 1, ..Default::default() });
    let makeup = pb::Makeup { roster, ..Default::default() };
    replica.write(&[put(Keys(ROOT).makeup(), &makeup)]).unwrap();
    let refusal = stores(replica.clone(), Keys(ROOT)).err().unwrap();
    assert!(refusal.to_string().contains("version 2"), "{refusal}");
    let summary = pb::Summary { makeup: Some(makeup), ..Default::default() };
    let refusal =
        Staged::receive(&open(&disk(0)).unwrap().1.0, summary, std::iter::empty()).err().unwrap();
    assert!(refusal.to_string().contains("version 2"), "{refusal}");
}

#[test]
fn a_snapshot_that_is_damaged_or_cut_short_is_refused() {
    let dir = copy_of_member();
    let (_, source) = stores(Replica::open(&dir, options()).unwrap(), Keys(ROOT)).unwrap();
    let (outgoing, (_, target), mut parts) =
        (Outgoing::of(&source.0), open(&disk(0)).unwrap(), Vec::new());
    carry(&outgoing, &target).unwrap();
    outgoing
        .send(|part| {
            parts.push(part);
            Ok(())
        })
        .unwrap();
    let is_refused = |parts: Vec<_>| {
        Staged::receive(&target.0, outgoing.summary.clone(), parts.into_iter()).is_err()
    };
    for missing in 0..parts.len() {
        assert!(is_refused([&parts[..missing], &parts[missing + 1..]].concat()), "{missing}");
    }
    parts[0].pairs[0].value = "other".into();
    assert!(is_refused(parts));
}

/// Each line of a fixture is a name and a message in hexadecimal.
fn pinned<M: Message + Default + PartialEq + Debug>(text: &str, name: &str, message: M) {
    let now = hex::encode(message.encode_to_vec());
    let line = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    let Some(line) = line else { panic!("the fixture lacks the line: {name} {now}") };
    assert_eq!(M::decode(&*hex::decode(line).unwrap()).unwrap(), message, "{name}");
}

#[test]
fn messages_keep_their_encoding() {
    let text = std::fs::read_to_string(fixture("messages-1.txt")).unwrap_or_default();
    let (id, ballot) = (
        Some(pb::LogId { term: 2, node: 3, index: 4 }),
        Some(pb::Ballot { term: 5, node: 6, is_won: true }),
    );
    let addresses =
        Some(pb::Addresses { peer: "p:1".into(), client: "c:2".into(), ..Default::default() });
    let node = pb::Node { addresses: addresses.clone(), ticket: 7, is_leaving: true };
    let roster = pb::Roster { version: 1, next_node: 9, nodes: [(8, node.clone())].into() };
    let membership =
        pb::Membership { voters: vec![pb::Voters { nodes: vec![1, 2] }], nodes: vec![1, 2, 3] };
    let namespace = pb::Namespace {
        name: "n".into(),
        ttl: true,
        values: "inline".into(),
        ..Default::default()
    };
    let edits = [
        None,
        Some(pb::effect::Edit::Value("v".into())),
        Some(pb::effect::Edit::DeleteUpTo("z".into())),
    ];
    let effects = edits.map(|edit| pb::Effect {
        namespace: "n".into(),
        key: "k".into(),
        edit,
        expiry_ms: Some(10),
    });
    let answer = Some(pb::Answer { sequence: Some(11), first_attempt: 12, ..Default::default() });
    let writes = vec![pb::Write { effects: effects.into(), request: "r".into(), answer }];
    use pb::command::Change::{Drop, Establish, Mark, Roster};
    let changes = [
        ("establish", Establish(namespace.clone())),
        ("drop", Drop("n".into())),
        ("roster", Roster(roster.clone())),
        ("mark", Mark(true)),
    ];
    for (name, change) in changes {
        let (writes, change) = (writes.clone(), Some(change));
        pinned(
            &text,
            name,
            pb::Command {
                term: 1,
                number: 2,
                time_ms: 3,
                forgets_answers: true,
                writes,
                change,
                ..Default::default()
            },
        );
    }
    let payloads = [
        None,
        Some(pb::entry::Payload::Command("c".into())),
        Some(pb::entry::Payload::Membership(membership.clone())),
    ];
    let entries = payloads.map(|payload| pb::Entry { id, payload }).to_vec();
    pinned(
        &text,
        "append",
        pb::AppendRequest {
            group: 1,
            ballot,
            previous: id,
            entries,
            committed: None,
            ..Default::default()
        },
    );
    use pb::append_response::Outcome::{Conflict, Higher, Matched};
    for (name, outcome) in [
        ("matched", id.map(Matched)),
        ("conflict", id.map(Conflict)),
        ("higher", ballot.map(Higher)),
    ] {
        pinned(&text, name, pb::AppendResponse { outcome });
    }
    pinned(
        &text,
        "vote",
        pb::VoteRequest {
            group: 1,
            ballot,
            last: id,
            is_pre_vote: true,
            is_transfer: false,
            ..Default::default()
        },
    );
    pinned(&text, "voted", pb::VoteResponse { ballot, is_granted: true, last: id });
    pinned(
        &text,
        "transfer",
        pb::TransferRequest { group: 1, ballot, to: 2, last: id, ..Default::default() },
    );
    pinned(
        &text,
        "hello",
        pb::Hello { cluster: "c".into(), from: 1, to: 2, addresses, forwards: true },
    );
    pinned(&text, "welcome", pb::Welcome { refusal: "no".into(), caller_was_removed: true });
    pinned(&text, "join", pb::JoinRequest { node: Some(node), version: 1 });
    let identity = pb::Identity {
        cluster: "c".into(),
        node: 8,
        seeds: Some(roster.clone()),
        is_recovering: false,
    };
    pinned(
        &text,
        "joined",
        pb::JoinResponse { outcome: Some(pb::join_response::Outcome::Identity(identity)) },
    );
    let vitals = pb::Vitals {
        version: 1,
        clock_ms: 2,
        applied: 3,
        is_behind: true,
        failure: "f".into(),
        is_stopping: true,
        ..Default::default()
    };
    pinned(&text, "vitals", vitals);
    pinned(&text, "hash", pb::HashRequest { group: 1, index: 2 });
    pinned(&text, "hashed", pb::HashResponse { hash: "h".into(), keys: 2 });
    let summary = Some(pb::Summary {
        progress: Some(pb::Progress {
            applied: id,
            commands: 1,
            generation: 2,
            ..Default::default()
        }),
        makeup: Some(pb::Makeup {
            membership_id: id,
            membership: Some(membership),
            roster: Some(roster),
            ..Default::default()
        }),
        sequence: 3,
        time_ms: 4,
        offset_ms: 5,
        namespaces: vec![namespace],
    });
    pinned(
        &text,
        "intent",
        pb::Intent { summary: summary.clone(), tables: vec![0, 1], is_cleared: true },
    );
    let pairs = vec![pb::Pair { key: "k".into(), value: "v".into(), expiry_ms: Some(1) }];
    let checksum = crate::store::image::Checksum::default().add(2, &pairs);
    pinned(
        &text,
        "snapshot",
        pb::SnapshotPart {
            group: 1,
            ballot,
            summary,
            part: 2,
            pairs,
            checksum,
            is_last: true,
            ..Default::default()
        },
    );
}

#[test]
fn the_messages_of_shards_keep_their_encoding() {
    let text = &std::fs::read_to_string(fixture("shards-1/messages.txt")).unwrap();
    let extent = Some(pb::Extent { space: 1, start: "a".into(), end: "b".into() });
    let shard = Some(pb::Shard {
        group: 2,
        extent: extent.clone(),
        epoch: 3,
        voters: vec![4],
        learners: vec![5],
    });
    pinned(text, "seat", pb::Seat { group: 1, replica: 2, epoch: 3, extent: extent.clone() });
    pinned(text, "reshape", pb::ReshapeRequest { group: 1, add: 2, remove: 3, lead: 4 });
    let led =
        [(1, pb::Led { shard: shard.clone(), term: 2, bytes: 3, calls_per_second: 4 })].into();
    let holdings = Some(pb::Holdings { version: 5, led });
    pinned(text, "vitals", pb::Vitals { holdings, swept: 6, ..Default::default() });
    let replicas = vec![pb::Hashed { node: 1, hash: None, problem: "p".into() }];
    pinned(text, "compared", pb::Comparison { shard, index: 2, replicas });
    let at = Some(pb::Bookmark { group: 1, index: 2, commands: 3, sequence: 4 });
    pinned(text, "changes", pb::ChangesRequest { after: at, extent, most_bytes: 5 });
    let (commits, split) = (
        vec![pb::Commit { sequence: 6, effects: Vec::new() }],
        Some(pb::Split { key: "k".into(), child: 7 }),
    );
    pinned(text, "changed", pb::ChangesResponse { commits, reached: at, split, needed_bytes: 8 });
    pinned(text, "deleted", pb::Deleted { sequence: 1, end: "e".into() });
    let dropped = vec![pb::Dropped {
        name: "n".into(),
        index: 1,
        voters: vec![pb::Voters { nodes: vec![2] }],
    }];
    pinned(text, "dropped", pb::Makeup { dropped, ..Default::default() });
}
