"""Sharded namespaces in both clients: the rules on one server, and a real cluster."""

import tierkv
from support import ClientTest, async_client
from test_cluster import ClusterTest, wait_until
from tierkv import FailedPrecondition, InvalidArgument, Put


class Rules:
    """These hold alike on a single server and in a cluster."""

    def create_users(self):
        users = self.start().create_namespace("users", sharded=True, prefix_separator="/")
        users.split_shard("b/")
        return users

    def test_a_namespace_is_listed_with_its_sharding(self):
        db = self.start()
        db.create_namespace("a", sharded=True)
        db.create_namespace("b", sharded=True, prefix_length=4)
        db.create_namespace("c", sharded=True, prefix_separator="/")
        rules = [tierkv.Sharding(), tierkv.Sharding(4), tierkv.Sharding(None, b"/"), None]
        self.assertEqual([it.sharding for it in db.list_namespaces()], rules)
        self.assertEqual(db.list_shards(), [])
        (shard,) = db.namespace("a").list_shards()
        self.assertEqual((shard.namespace, shard.start, shard.end), ("a", b"", b""))

    def test_batches_and_snapshots_cover_one_prefix(self):
        users = self.create_users()
        users.batch([Put("a/1", "old"), Put("a/2", "old")])
        self.assertRaises(FailedPrecondition, users.batch, [Put("a/3", ""), Put("b/3", "")])
        with users.snapshot() as plain, users.snapshot(key="a/") as snapshot:
            users.put("a/1", "new")
            self.assertEqual(list(snapshot.scan("a/")), [(b"a/1", b"old"), (b"a/2", b"old")])
            self.assertRaises(FailedPrecondition, snapshot.get, "b/1")
            self.assertRaises(FailedPrecondition, plain.get, "a/1")

    def test_a_transaction_takes_the_prefix_of_its_first_read(self):
        users = self.create_users()
        users.put("b/n", "1")
        for read in [
            lambda t: t.get("b/n"),
            lambda t: t.multi_get(["b/own", "b/n"]),
            lambda t: list(t.scan("b/")),
        ]:
            with users.transaction() as t:
                t.put("b/own", "v")
                read(t)
                self.assertEqual(t.get("b/n"), b"1")
            with self.assertRaises(tierkv.Conflict), users.transaction() as t:
                read(t)
                users.put("b/n", "1")
                t.put("b/n", "2")
            with self.assertRaises(FailedPrecondition), users.transaction() as t:
                read(t)
                t.get("a/n")

    def test_a_transaction_that_has_read_elsewhere_keeps_its_snapshot(self):
        users = self.create_users()
        with self.assertRaises(FailedPrecondition), users.transaction() as t:
            t.namespace("default").get("k")
            t.get("a/n")

    def test_a_transaction_may_write_one_prefix_without_reading(self):
        users = self.create_users()
        with users.transaction() as t:
            t.put("a/1", "v")
            t.put("a/2", "v")
        with self.assertRaises(FailedPrecondition), users.transaction() as t:
            t.put("a/3", "v")
            t.put("b/3", "v")
        self.assertEqual([key for key, _ in users.scan()], [b"a/1", b"a/2"])

    def test_a_watch_follows_on_from_the_cursor_of_a_scan_or_a_watch(self):
        users = self.create_users()
        users.put("a/1", "v")
        users.put("b/1", "v")
        entries = users.scan_with_cursor()
        self.assertRaises(FailedPrecondition, lambda: entries.cursor)
        self.assertEqual([key for key, _ in entries], [b"a/1", b"b/1"])
        users.put("b/2", "v")
        with users.watch(cursor=entries.cursor) as changes:
            self.assertEqual(next(changes).key, b"b/2")
            cursor = changes.cursor
        users.put("a/2", "v")
        with users.watch(cursor=cursor) as changes:
            self.assertEqual(next(changes).key, b"a/2")
        self.assertRaises(FailedPrecondition, users.watch, after=1)
        self.assertRaises(InvalidArgument, users.namespace("").watch, cursor=cursor)


class OneServer(Rules, ClientTest):
    def start(self):
        return self.connect(self.serve().endpoint)

    def test_bad_arguments_are_refused(self):
        db = self.start()
        for keywords in [
            {"prefix_length": 1},
            {"sharded": True, "prefix_length": 0},
            {"sharded": True, "prefix_separator": "é"},
            {"sharded": True, "prefix_length": 1, "prefix_separator": "/"},
        ]:
            self.assertRaises(InvalidArgument, db.create_namespace, "n", **keywords)
        for keywords in [{"cursor": b""}, {"cursor": "00"}, {"cursor": b"c", "after": 1}]:
            self.assertRaises(InvalidArgument, db.watch, **keywords)


class ThreeNodes(Rules, ClusterTest):
    def start(self):
        return self.start_cluster()

    def test_shards_are_listed_and_verified(self):
        users = self.create_users()
        users.put("a/1", "v")
        wait_until(lambda: [it.start for it in users.list_shards()] == [b"", b"b/"])
        wait_until(lambda: [len(it.voters) for it in users.cluster_status().shards] == [3, 3])
        wait_until(users.verify_replicas)
        self.assertEqual([it.shard.end for it in users.verify_replicas().shards], [b"b/", b""])

    def test_writes_and_a_watch_go_on_when_the_leader_of_a_shard_is_killed(self):
        users = self.create_users()
        wait_until(lambda: [len(it.voters) for it in users.list_shards()] == [3, 3])
        wait_until(lambda: users.list_shards()[1].leader)
        address = users.list_shards()[1].leader_address
        values = [None, *(b"%d" % number for number in range(40))]
        with users.watch("b/") as changes:
            for old, new in zip(values, values[1:], strict=False):
                if new == b"20":
                    next(it for it in self.nodes if it.endpoint == address).kill()
                self.assertTrue(users.compare_and_swap("b/n", old, new))
            self.assertEqual([next(changes).value for _ in range(40)], values[1:])


class AsyncOneServer(OneServer):
    make_client = async_client


class AsyncThreeNodes(ThreeNodes):
    make_client = async_client
