"""Both clients against three real nodes, whose leader is killed, stopped or paused."""

import time
from concurrent.futures import ThreadPoolExecutor

import tierkv
from support import ClientTest, async_client

NODE = ("--peer-listen", "127.0.0.1:0")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError("it never happened")
        time.sleep(0.05)


class ClusterTest(ClientTest):
    def start_cluster(self, **keywords):
        first = self.serve(*NODE)
        admin = self.connect(first.endpoint)
        self.assertEqual(admin.init_cluster().node, 1)
        self.nodes = [first, *(self.serve(*NODE, "--join", first.endpoint) for _ in range(2))]
        wait_until(lambda: sum(it.voter for it in admin.cluster_status().nodes) == 3)
        for node in self.nodes:
            member = self.connect(node.endpoint)
            wait_until(lambda member=member: member.locate().ready)
        # The first leader is named last, so that finding it takes more than the order.
        return self.connect([node.endpoint for node in reversed(self.nodes)], **keywords)


class Cluster(ClusterTest):
    def leader(self, db):
        (address,) = (it.address for it in db.cluster_status().nodes if it.leader)
        return next(node for node in self.nodes if node.endpoint == address)

    def count_through(self, fault):
        """A swap that was applied twice, or applied and then refused, would fail here."""
        db = self.start_cluster()
        counts, leader, is_done = [0] * 4, self.leader(db), False

        def count(index):
            while not is_done:
                expected = str(counts[index]) if counts[index] else None
                self.assertTrue(db.compare_and_swap(f"n{index}", expected, str(counts[index] + 1)))
                counts[index] += 1

        with ThreadPoolExecutor(len(counts)) as pool:
            counters = [pool.submit(count, index) for index in range(len(counts))]

            def wait_for_progress():
                goal = max(counts) + 20
                wait_until(lambda: min(counts) > goal or any(it.done() for it in counters))

            try:
                wait_for_progress()
                fault(leader)
                wait_for_progress()
            finally:
                is_done = True
            for counter in counters:
                counter.result()
        self.assertEqual([int(value) for _, value in db.scan("n")], counts)

    def test_writes_are_applied_once_when_the_leader_is_killed(self):
        self.count_through(lambda leader: leader.kill())

    def test_writes_are_applied_once_when_the_leader_is_stopped(self):
        self.count_through(lambda leader: leader.stop())

    def test_writes_are_applied_once_when_the_leader_is_paused(self):
        self.count_through(lambda leader: leader.pause())

    def test_a_watch_and_a_new_pipeline_go_on_at_another_member(self):
        db = self.start_cluster()
        with db.watch("k") as changes:
            sequences = [db.put("k1", "v"), db.put("k2", "v")]
            seen = [next(changes).sequence]
            self.leader(db).kill()
            sequences.append(db.put("k3", "v"))
            sequences += db.pipeline([tierkv.Put("k4", "v")])
            seen += [next(changes).sequence for _ in range(3)]
        self.assertEqual(seen, sequences)

    def test_a_transaction_whose_snapshot_is_lost_is_repeated(self):
        db = self.start_cluster()
        db.put("n", "1")
        faults, attempts = [self.leader(db).kill], []

        def begin():
            attempts.append(None)
            if faults:
                faults.pop()()

        def work(t):
            begin()
            t.put("n", t.get("n") + b"0")

        async def async_work(t):
            begin()
            t.put("n", await t.get("n") + b"0")

        db.transact(work if isinstance(db, tierkv.Client) else async_work)
        self.assertEqual(db.get("n"), b"10")
        self.assertGreater(len(attempts), 1)

    def test_without_a_quorum_only_stale_reads_succeed(self):
        db = self.start_cluster()
        db.put("k", "v")
        leader = self.leader(db)
        for node in self.nodes:
            if node is not leader:
                node.kill()
        self.assertEqual(db.with_stale_reads().get("k"), b"v")
        hasty = self.connect(",".join(node.endpoint for node in self.nodes), timeout=2)
        self.assertRaises(tierkv.OutcomeUnknown, hasty.put, "k", "w")
        self.assertRaises(tierkv.DeadlineExceeded, hasty.get, "k")

    def test_calls_follow_the_leader_and_administer_the_cluster(self):
        db = self.start_cluster()
        db.put("k", "v")
        self.assertTrue(db.locate().leader)
        db.transfer_leader(2)
        wait_until(lambda: db.locate().leader)
        self.assertEqual([it.id for it in db.cluster_status().nodes if it.leader], [2])
        verification = db.verify_replicas()
        self.assertTrue(verification)
        self.assertEqual([it.keys for it in verification.replicas], [1, 1, 1])
        db.remove_node(3)
        self.assertEqual([it.id for it in db.cluster_status().nodes], [1, 2])

    def test_a_single_server_is_refused_as_one_of_several(self):
        node, single = self.serve(*NODE), self.serve()
        with self.assertRaisesRegex(tierkv.InvalidArgument, f"{single.endpoint} is not a cluster"):
            self.connect([node.endpoint, single.endpoint]).get("k")

    def test_members_that_are_all_gone_are_named(self):
        first, second = self.serve(), self.serve()
        first.kill()
        second.kill()
        with self.assertRaisesRegex(tierkv.Unavailable, f"{first.endpoint}.*{second.endpoint}"):
            self.connect([first.endpoint, second.endpoint], retry_for=0).put("k", "v")


class AsyncCluster(Cluster):
    make_client = async_client
