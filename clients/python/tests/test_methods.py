"""Every method, on a healthy server."""

import inspect
import itertools
import unittest
from datetime import datetime, timedelta, timezone
from pathlib import Path

import tierkv
from support import ClientTest, async_client
from tierkv import Absent, CompareAndSwap, Delete, DeleteRange, Equals, Exists, Get, Put


class Methods(ClientTest):
    def setUp(self):
        self.db = self.connect(self.serve().endpoint)

    def test_text_and_bytes_name_the_same_keys(self):
        first = self.db.put("é", "one")
        self.assertGreater(self.db.put(bytearray(b"\x00\xff"), b"", sync=True), first)
        self.assertEqual(self.db.get(b"\xc3\xa9"), b"one")
        self.assertEqual(self.db.multi_get([memoryview(b"\x00\xff"), "x"]), [b"", None])
        self.db.delete("é")
        self.assertIsNone(self.db.get("é"))

    def test_large_values_need_no_setting(self):
        value = bytes(range(256)) * (20 << 12)
        self.db.put("large", value)
        self.assertTrue(self.db.get("large") == value)
        self.assertTrue(list(self.db.scan()) == [(b"large", value)])

    def test_scans_and_range_deletions_keep_to_their_bounds(self):
        self.db.batch(Put(key, key) for key in ["a", "b1", "b2", "b3", "c"])

        def keys(**arguments):
            return b" ".join(key for key, _ in self.db.scan(**arguments))

        self.assertEqual(keys(prefix="b", reverse=True, limit=2), b"b3 b2")
        self.assertEqual(keys(start="b2", end="c"), b"b2 b3")
        self.assertEqual(keys(limit=0), b"")
        self.assertEqual(list(self.db.scan("c", keys_only=True)), [(b"c", b"")])
        self.db.delete_range(prefix="b")
        self.assertRaises(tierkv.InvalidArgument, self.db.delete_range)
        self.assertEqual(keys(), b"a c")
        self.db.delete_range(all=True)
        self.assertEqual(keys(), b"")

    def test_a_batch_spans_namespaces_if_its_conditions_hold(self):
        other = self.db.create_namespace("other")
        self.db.batch([Put("a", "1"), Put("b", "2"), Put("c", "3")])
        changes = [Delete("a"), DeleteRange(start="c"), Put("b", "4", namespace="other")]
        holding = [Exists("a"), Equals("b", "2"), Absent("b", namespace="other")]
        with self.assertRaises(tierkv.ConditionFailed) as failure:
            self.db.batch(changes, conditions=[*holding, Absent("c")])
        self.assertEqual((failure.exception.index, self.db.get("a")), (3, b"1"))
        self.db.batch(changes, conditions=holding)
        self.assertEqual([*self.db.scan(), *other.scan()], [(b"b", b"2"), (b"b", b"4")])

    def test_a_swap_tells_absent_from_empty(self):
        self.assertTrue(self.db.compare_and_swap("k", None, ""))
        lost = self.db.compare_and_swap("k", None, "x")
        self.assertEqual((bool(lost), lost.current, lost.sequence), (False, b"", None))
        self.assertTrue(self.db.compare_and_swap("k", "", None))
        self.assertIsNone(self.db.compare_and_swap("k", "", "x").current)

    def test_keys_expire_when_asked_to(self):
        logins, before = self.db.create_namespace("logins", ttl=True), datetime.now(timezone.utc)
        logins.put("a", "", ttl=timedelta(hours=1))
        logins.put("b", "")
        logins.put("c", "", ttl=9e15)
        hour, never, far = (entry.expires_at for entry in logins.scan_entries())
        self.assertAlmostEqual((hour - before).total_seconds(), 3600, delta=120)
        self.assertEqual((never, far.year), (None, 9999))

    def test_a_snapshot_repeats_its_reads_until_it_ends(self):
        other = self.db.create_namespace("other")
        sequence = other.put("k", "old")
        with self.db.snapshot(lease=100) as snapshot:
            other.put("k", "new")
            view = snapshot.namespace("other")
            self.assertEqual((view.get("k"), list(view.scan())), (b"old", [(b"k", b"old")]))
            self.assertEqual((snapshot.sequence, snapshot.renew(200)), (sequence, 200))
        self.assertRaises(tierkv.NotFound, view.get, "k")

    def test_a_pipeline_answers_in_order_and_goes_on_after_a_failure(self):
        puts = (Put(f"{number:05}", "x" * 200) for number in range(20_000))
        rest = [Get("k", namespace="none"), CompareAndSwap("k", None, "v"), Get("k"), Delete("k")]
        *stored, failure, swap, value, deleted = self.db.pipeline(itertools.chain(puts, rest))
        self.assertEqual((len(stored), stored), (20_000, sorted(stored)))
        self.assertIsInstance(failure, tierkv.NotFound)
        self.assertEqual((value, stored[-1] < swap.sequence < deleted), (b"v", True))
        self.assertEqual(sum(1 for _ in self.db.scan()), 20_000)

    def test_a_bad_operation_ends_a_pipeline_after_those_before_it(self):
        outcomes = self.db.pipeline([Put("a", "1"), Put("b", 2), Put("c", "3")])
        self.assertIsInstance(next(outcomes), int)
        self.assertRaisesRegex(TypeError, "not int", next, outcomes)
        self.assertEqual(list(self.db.scan()), [(b"a", b"1")])

    def test_administration(self):
        self.db.create_namespace("n", ttl=True).put("k", "v")
        self.assertRaises(tierkv.AlreadyExists, self.db.create_namespace, "n")
        listed = [(it.name, it.ttl) for it in self.db.list_namespaces()]
        self.assertEqual(listed, [("default", False), ("n", True)])
        self.assertEqual(self.db.configure_namespace("n"), "auto")
        self.assertEqual(self.db.configure_namespace("n", values="inline"), "inline")
        self.db.flush()
        self.db.namespace("n").compact()
        self.assertGreater(self.db.stats()["namespaces"][1]["table_bytes"], 0)
        self.assertEqual(self.db.configure(memory=128 << 20).memory, 128 << 20)
        progress = []
        path = self.db.backup("one", progress=lambda *sizes: progress.append(sizes))
        self.assertTrue(Path(path, "CURRENT").exists() and progress[-1][0] == progress[-1][1] > 0)
        self.db.drop_namespace("n")
        self.assertRaises(tierkv.NotFound, self.db.namespace("n").get, "k")

    def test_incremental_backups(self):
        for name in "abc":
            self.db.put(name, "v")
            self.db.backup(name, incremental=True)
        self.assertEqual(self.db.prune_backups(keep=2), ["a"])
        self.db.remove_backup("b")
        (left,) = self.db.list_backups()
        self.assertEqual((left.name, left.incremental, left.own_size), ("c", True, left.size))
        self.assertGreater(self.db.verify_backup("c"), 0)
        self.assertRaises(tierkv.NotFound, self.db.verify_backup, "a")

    def test_bad_arguments_are_named(self):
        self.assertRaisesRegex(TypeError, "not NoneType", self.db.put, "k", None)
        self.assertRaisesRegex(TypeError, "list of keys", self.db.multi_get, "key")
        self.assertRaisesRegex(TypeError, "not Get", self.db.batch, [Get("k")])
        self.assertRaisesRegex(ValueError, "limit", list, self.db.scan(limit=-1))
        self.assertRaisesRegex(ValueError, "auto", self.db.configure_namespace, "", values="no")
        for ttl in 0, -1, float("nan"), float("inf"):
            self.assertRaisesRegex(ValueError, "ttl must", self.db.put, "k", "v", ttl=ttl)


class AsyncMethods(Methods):
    make_client = async_client


class Twins(unittest.TestCase):
    def test_both_clients_take_the_same_arguments(self):
        def methods(kind):
            members = inspect.getmembers(kind, inspect.isfunction)
            public = [it for it in members if it[0] == "__init__" or it[0][0] != "_"]
            public = [it for it in public if it[0] != "transact"]
            return {name: str(inspect.signature(it).parameters) for name, it in public}

        self.assertEqual(methods(tierkv.Client), methods(tierkv.AsyncClient))
