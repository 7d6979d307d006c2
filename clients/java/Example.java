import com.google.protobuf.ByteString;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import tierkv.v1.KvGrpc;
import tierkv.v1.KvOuterClass.Entry;
import tierkv.v1.KvOuterClass.GetRequest;
import tierkv.v1.KvOuterClass.GetResponse;
import tierkv.v1.KvOuterClass.PutRequest;
import tierkv.v1.KvOuterClass.ScanRequest;

/** Stores, reads and scans keys. Usage: java Example [HOST:PORT] */
public final class Example {
  private Example() {}

  public static void main(String[] arguments) {
    String endpoint = arguments.length > 0 ? arguments[0] : "127.0.0.1:7420";
    ManagedChannel channel =
        Grpc.newChannelBuilder(endpoint, InsecureChannelCredentials.create())
            // gRPC's own limit on replies, 4 MiB, is below the largest value.
            .maxInboundMessageSize(Integer.MAX_VALUE)
            .build();
    try {
      KvGrpc.KvBlockingStub kv = KvGrpc.newBlockingStub(channel);
      kv.put(put("fruit/apple", "red").build());
      kv.put(put("fruit/plum", "blue").setSync(true).build());

      GetResponse found = kv.get(GetRequest.newBuilder().setKey(bytes("fruit/apple")).build());
      if (found.hasValue()) {
        System.out.println("fruit/apple is " + found.getValue().toStringUtf8());
      }

      ScanRequest fruit = ScanRequest.newBuilder().setPrefix(bytes("fruit/")).build();
      kv.scan(fruit).forEachRemaining(part -> part.getEntriesList().forEach(Example::print));
    } finally {
      channel.shutdown();
    }
  }

  private static PutRequest.Builder put(String key, String value) {
    return PutRequest.newBuilder().setKey(bytes(key)).setValue(bytes(value));
  }

  private static void print(Entry entry) {
    System.out.println(entry.getKey().toStringUtf8() + " = " + entry.getValue().toStringUtf8());
  }

  private static ByteString bytes(String text) {
    return ByteString.copyFromUtf8(text);
  }
}
