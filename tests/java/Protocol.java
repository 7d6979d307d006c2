package site.ycsb.db.tierkv;

import com.google.common.util.concurrent.Futures;
import com.google.common.util.concurrent.ListenableFuture;
import com.google.protobuf.ByteString;
import io.grpc.ManagedChannel;
import io.grpc.Status;
import io.grpc.StatusRuntimeException;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Iterator;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import tierkv.v1.KvGrpc;
import tierkv.v1.KvOuterClass.GetRequest;
import tierkv.v1.KvOuterClass.PutRequest;
import tierkv.v1.KvOuterClass.PutResponse;
import tierkv.v1.KvOuterClass.ScanRequest;
import tierkv.v1.KvOuterClass.ScanResponse;

/**
 * Holds the server to gRPC's documents, as grpc-java sees it, and the binding to the records of
 * tierkv-ycsb. It ends by stopping the server. Usage: java -ea Protocol SERVER_PID PROPERTY=VALUE...
 */
public final class Protocol {
  private static final ByteString FIRST_RECORD = ByteString.copyFromUtf8("user6284781860667377211");

  public static void main(String[] arguments) throws Exception {
    Properties properties = new Properties();
    for (String argument : List.of(arguments).subList(1, arguments.length)) {
      properties.setProperty(argument.split("=", 2)[0], argument.split("=", 2)[1]);
    }
    ManagedChannel channel = Connection.open(properties);
    KvGrpc.KvBlockingStub kv = KvGrpc.newBlockingStub(channel);

    ByteString stored = kv.get(GetRequest.newBuilder().setKey(FIRST_RECORD).build()).getValue();
    Map<String, byte[]> fields = Records.decode(stored);
    assert fields.size() == 10 && Records.encode(fields).equals(stored);
    assert new String(fields.get("field7"), StandardCharsets.UTF_8).contains("211:field7:");

    List<ListenableFuture<PutResponse>> puts = new ArrayList<>();
    for (int number = 0; number < 500; number++) {
      puts.add(KvGrpc.newFutureStub(channel).put(put("many/" + number, 10_000).setSync(true).build()));
    }
    assert Futures.allAsList(puts).get().size() == 500;

    for (int number = 0; number < 10; number++) {
      PutRequest large = put("large/" + number, 4_000_000).build();
      kv.withCompression("gzip").put(large);
      GetRequest get = GetRequest.newBuilder().setKey(large.getKey()).build();
      assert kv.withCompression("gzip").get(get).getValue().equals(large.getValue());
    }

    ByteString prefix = ByteString.copyFromUtf8("large/");
    Iterator<ScanResponse> scan = kv.scan(ScanRequest.newBuilder().setPrefix(prefix).build());
    scan.next();
    Thread.sleep(500);
    ProcessHandle.of(Long.parseLong(arguments[0])).orElseThrow().destroy();
    Thread.sleep(200);
    try {
      scan.forEachRemaining(part -> {});
    } catch (StatusRuntimeException error) {
      assert error.getStatus().getCode() == Status.Code.UNAVAILABLE : error;
      System.out.println("done");
    }
    channel.shutdownNow();
  }

  private static PutRequest.Builder put(String key, int size) {
    ByteString value = ByteString.copyFrom(new byte[size]);
    return PutRequest.newBuilder().setKey(ByteString.copyFromUtf8(key)).setValue(value);
  }
}
