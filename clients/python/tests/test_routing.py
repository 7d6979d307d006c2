"""Where both clients send a sharded namespace's calls, seen from members that the test sets up."""

import time
from concurrent.futures import ThreadPoolExecutor

import grpc
from support import ClientTest, async_client
from test_cluster import wait_until
from tierkv.v1 import kv_pb2 as pb
from tierkv.v1 import kv_pb2_grpc


class Node(kv_pb2_grpc.KvServicer):
    """Answers a put with its own number. With no `shards`, it is too old to list them."""

    def __init__(self, number, cluster_id="c"):
        self.number, self.cluster_id = number, cluster_id
        self.shards, self.listings, self.tokens = None, 0, set()
        self.server = grpc.server(ThreadPoolExecutor(4))
        kv_pb2_grpc.add_KvServicer_to_server(self, self.server)
        self.endpoint = f"127.0.0.1:{self.server.add_insecure_port('127.0.0.1:0')}"
        self.server.start()

    def Locate(self, request, context):
        return pb.LocateResponse(
            peer_address="peer:1",
            cluster_id=self.cluster_id,
            ready=True,
            leader=self.number == 1,
            request_window_ms=60_000,
            node=self.number,
        )

    def ListShards(self, request, context):
        self.listings += 1
        if self.shards is None:
            context.abort(grpc.StatusCode.UNIMPLEMENTED, "")
        return pb.ListShardsResponse(shards=self.shards)

    def Put(self, request, context):
        self.tokens.add(dict(context.invocation_metadata()).get("authorization"))
        return pb.PutResponse(sequence=self.number)


class Routing(ClientTest):
    def start(self, third_cluster="c"):
        """Nodes 1 and 2 are the endpoints, and node 3 is known only by its address."""
        self.nodes = first, second, third = Node(1), Node(2), Node(3, third_cluster)
        for node in self.nodes:
            self.addCleanup(node.server.stop, None)
        first.shards = [
            pb.Shard(leader=2),
            pb.Shard(start=b"m", leader=3, leader_address=third.endpoint),
        ]
        return self.connect([first.endpoint, second.endpoint], namespace="n", token="secret")

    def test_calls_go_to_the_leader_and_to_an_endpoint_once_that_is_gone(self):
        db = self.start()
        wait_until(lambda: [db.put("a", ""), db.put("m", "")] == [2, 3])
        self.assertEqual(self.nodes[2].tokens, {"Bearer secret"})
        self.nodes[2].server.stop(None).wait()
        self.assertEqual([db.put("z", ""), db.put("z", ""), db.put("a", "")], [1, 1, 2])

    def test_calls_follow_a_new_leader(self):
        db = self.start()
        wait_until(lambda: db.put("z", "") == 3)
        self.nodes[0].shards = [pb.Shard(leader=2)]
        wait_until(lambda: db.put("z", "") == 2)

    def test_an_address_that_leads_to_another_cluster_gets_no_calls(self):
        db = self.start(third_cluster="other")
        wait_until(lambda: db.put("z", "") != 1 or self.nodes[0].listings > 1)
        self.assertEqual(self.nodes[2].tokens, set())

    def test_an_old_server_is_asked_once(self):
        db = self.start()
        self.nodes[0].shards = None
        for _ in range(25):
            self.assertEqual(db.put("z", ""), 1)
            time.sleep(0.1)
        self.assertEqual(self.nodes[0].listings, 1)


class AsyncRouting(Routing):
    make_client = async_client
