"""What both clients send to a cluster, seen from members whose answers the test chooses."""

from concurrent.futures import ThreadPoolExecutor

import grpc
import tierkv
from support import ClientTest, async_client
from tierkv.v1 import kv_pb2 as pb
from tierkv.v1 import kv_pb2_grpc

Code = grpc.StatusCode


class Member(kv_pb2_grpc.KvServicer):
    """Fails each call with the next of `failures`, and succeeds once they are used up."""

    def __init__(self, *failures, leader=False, cluster_id="c", window_ms=60_000):
        self.failures, self.requests = list(failures), []
        self.location = pb.LocateResponse(
            peer_address="peer:1",
            cluster_id=cluster_id,
            ready=True,
            leader=leader,
            request_window_ms=window_ms,
        )

    def answer(self, context, reply):
        self.requests.append(dict(context.invocation_metadata()).get("tierkv-request"))
        if self.failures:
            context.abort(self.failures.pop(0), "as planned")
        return reply

    def Locate(self, request, context):
        return self.location

    def Put(self, request, context):
        return self.answer(context, pb.PutResponse(sequence=7))

    def Flush(self, request, context):
        return self.answer(context, pb.FlushResponse())

    def Watch(self, request, context):
        yield self.answer(context, pb.WatchResponse(sequence=request.after_sequence))
        sequence = request.after_sequence + 1
        event = pb.Event(kind=pb.Event.KIND_PUT, sequence=sequence)
        yield pb.WatchResponse(events=[event], sequence=sequence)
        context.abort(Code.UNAVAILABLE, "stopping")


class Failover(ClientTest):
    def connect_to(self, *members):
        endpoints = []
        for member in members:
            server = grpc.server(ThreadPoolExecutor(4))
            kv_pb2_grpc.add_KvServicer_to_server(member, server)
            endpoints.append(f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
            server.start()
            self.addCleanup(server.stop, None)
        return self.connect(endpoints)

    def test_a_write_keeps_its_id_and_counts_its_attempts(self):
        member = Member(Code.UNKNOWN, Code.UNAVAILABLE, leader=True)
        db = self.connect_to(member, member)
        self.assertEqual([db.put("k", "v"), db.put("k", "v")], [7, 7])
        ids, attempts = zip(*(it.split(".") for it in member.requests), strict=True)
        self.assertEqual(attempts, ("0", "1", "2", "0"))
        self.assertEqual([it == ids[0] for it in ids], [True, True, True, False])
        self.assertRegex(ids[0], "^[0-9a-f]{32}$")

    def test_a_write_is_in_doubt_only_if_an_attempt_may_have_been_applied(self):
        for failures, window_ms, expected in [
            ([Code.UNAVAILABLE], 0, tierkv.OutcomeUnknown),
            ([Code.UNKNOWN], 0, tierkv.OutcomeUnknown),
            ([Code.RESOURCE_EXHAUSTED], 60_000, tierkv.ResourceExhausted),
            ([Code.UNKNOWN, Code.RESOURCE_EXHAUSTED], 60_000, tierkv.OutcomeUnknown),
            ([Code.UNKNOWN, Code.NOT_FOUND], 60_000, tierkv.NotFound),
        ]:
            with self.subTest(failures):
                member = Member(*failures, window_ms=window_ms)
                self.assertRaises(expected, self.connect_to(member, member).put, "k", "v")

    def test_a_call_on_one_node_is_not_repeated(self):
        member = Member(Code.UNAVAILABLE)
        self.assertRaises(tierkv.Unavailable, self.connect_to(member, member).flush)
        self.assertEqual(member.requests, [None])

    def test_a_watch_asks_the_others_for_history_that_the_leader_lacks(self):
        leader = Member(*[Code.OUT_OF_RANGE] * 9, leader=True)
        with self.connect_to(leader, Member()).watch(after=5) as changes:
            self.assertEqual([next(changes).sequence for _ in range(3)], [6, 7, 8])

    def test_history_that_no_member_has_is_lost(self):
        db = self.connect_to(Member(Code.OUT_OF_RANGE), Member(Code.OUT_OF_RANGE))
        self.assertRaises(tierkv.HistoryLost, db.watch, after=5)

    def test_endpoints_of_two_clusters_are_refused(self):
        with self.assertRaisesRegex(tierkv.InvalidArgument, "another cluster"):
            self.connect_to(Member(), Member(cluster_id="other")).put("k", "v")


class AsyncFailover(Failover):
    make_client = async_client
