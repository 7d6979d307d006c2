"""Transactions, through both clients."""

import asyncio
import random
from concurrent.futures import ThreadPoolExecutor

import tierkv
from support import ClientTest, async_client


class Transactions(ClientTest):
    def setUp(self):
        self.endpoint = self.serve().endpoint
        self.db = self.connect(self.endpoint)

    def test_it_commits_at_its_end_unless_it_fails_or_conflicts(self):
        other = self.db.create_namespace("other")
        with self.db.transaction() as t:
            t.put("a", "1")
            t.namespace("other").put("b", "2")
            self.assertEqual(t.namespace("default").multi_get(["b", "a"]), [None, b"1"])
            self.assertIsNone(self.db.get("a"))
        self.assertEqual((self.db.get("a"), other.get("b")), (b"1", b"2"))
        self.assertRaisesRegex(tierkv.InvalidArgument, "ended", t.get, "a")

        with self.assertRaises(KeyError), self.db.transaction() as t:
            t.delete("a")
            raise KeyError
        with self.assertRaises(tierkv.Conflict), self.db.transaction() as t:
            t.put("copy", t.get("a"))
            self.db.put("a", "1")
        with self.db.transaction() as t:
            self.db.put("a", "2")
            self.assertEqual(t.get("a"), b"1")
        self.assertEqual(list(self.db.scan()), [(b"a", b"2")])
        self.assertEqual(self.db.stats()["server"]["snapshots"]["used"], 0)

    def test_scans_see_own_writes_and_protect_exactly_what_they_covered(self):
        rng = random.Random(1)
        keys = [b"", b"a", b"a\0", b"a\xff", b"b", b"c", b"\xff"]
        for _ in range(150):
            seen = dict(self.db.scan())
            t = self.db.transaction()
            for key in rng.sample(keys, 3):
                value = seen[key] = rng.choice([None, b"own"])
                t.delete(key) if value is None else t.put(key, value)
            prefix, reverse = rng.choice([b"", b"a", b"\xff"]), rng.random() < 0.5
            limit, other = rng.choice([None, 1, 2]), rng.choice(keys)
            order = sorted((it for it in keys if it.startswith(prefix)), reverse=reverse)
            expected = [(it, seen[it]) for it in order if seen.get(it) is not None][:limit]
            self.assertEqual(list(t.scan(prefix, limit=limit, reverse=reverse)), expected)
            if len(expected) == limit:
                order = order[: order.index(expected[-1][0]) + 1]
            self.db.put(other, "other")
            self.assertRaises(tierkv.Conflict, t.commit) if other in order else t.commit()

    def test_an_old_transaction_is_told_so(self):
        db = self.connect(self.serve("--max-snapshot-lease", "1ms").endpoint)
        with self.assertRaisesRegex(tierkv.TooOld, "too old"), db.transaction() as t:
            t.put("a", "1")
            while db.stats()["server"]["snapshots"]["used"]:
                pass


class AsyncTransactions(Transactions):
    make_client = async_client


class Repeating(ClientTest):
    def test_no_increment_is_lost(self):
        endpoint = self.serve().endpoint
        db = self.connect(endpoint)

        def add(t):
            t.put("count", str(int(t.get("count") or 0) + 1))

        async def add_later(t):
            t.put("count", str(int(await t.get("count")) + 1))

        async def add_together():
            async with tierkv.AsyncClient(endpoint) as client:
                await asyncio.gather(*(client.transact(add_later) for _ in range(10)))

        with ThreadPoolExecutor(4) as threads:
            list(threads.map(db.transact, [add] * 40))
        asyncio.run(add_together())
        self.assertEqual(db.get("count"), b"50")
