package site.ycsb.db.tierkv;

import com.google.protobuf.ByteString;
import io.grpc.ManagedChannel;
import io.grpc.StatusRuntimeException;
import java.io.IOException;
import java.util.HashMap;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.Vector;
import java.util.concurrent.TimeUnit;
import java.util.function.Supplier;
import site.ycsb.ByteArrayByteIterator;
import site.ycsb.ByteIterator;
import site.ycsb.DB;
import site.ycsb.DBException;
import site.ycsb.Status;
import tierkv.v1.KvGrpc;
import tierkv.v1.KvOuterClass.DeleteRequest;
import tierkv.v1.KvOuterClass.Entry;
import tierkv.v1.KvOuterClass.GetRequest;
import tierkv.v1.KvOuterClass.GetResponse;
import tierkv.v1.KvOuterClass.PutRequest;
import tierkv.v1.KvOuterClass.ScanRequest;

/** The YCSB binding of tierkv. YCSB makes one for each thread, and each has its own connection. */
public class TierkvClient extends DB {
  private static final long CONNECT_SECONDS = 30;

  private ManagedChannel channel;
  private KvGrpc.KvBlockingStub kv;
  private boolean sync;
  private boolean hasReportedError;

  @Override
  public void init() throws DBException {
    sync = Boolean.parseBoolean(getProperties().getProperty("syncwrites", "false").trim());
    try {
      channel = Connection.open(getProperties());
      kv = KvGrpc.newBlockingStub(channel);
      // A wrong address or token then ends the run, instead of failing every operation.
      kv.withDeadlineAfter(CONNECT_SECONDS, TimeUnit.SECONDS).get(GetRequest.getDefaultInstance());
    } catch (IOException | IllegalArgumentException | StatusRuntimeException error) {
      cleanup();
      throw new DBException("cannot connect to tierkv: " + error, error);
    }
  }

  @Override
  public void cleanup() {
    if (channel != null) {
      channel.shutdownNow();
    }
  }

  @Override
  public Status read(String table, String key, Set<String> fields, Map<String, ByteIterator> result) {
    return attempt(() -> {
      GetResponse found = get(key);
      if (!found.hasValue()) {
        return Status.NOT_FOUND;
      }
      result.putAll(select(found.getValue(), fields));
      return Status.OK;
    });
  }

  @Override
  public Status scan(String table, String start, int count, Set<String> fields,
      Vector<HashMap<String, ByteIterator>> result) {
    // To the server, a limit of 0 is no limit.
    if (count <= 0) {
      return Status.OK;
    }
    return attempt(() -> {
      ScanRequest request = ScanRequest.newBuilder().setStart(bytes(start)).setLimit(count).build();
      kv.scan(request).forEachRemaining(part -> {
        for (Entry entry : part.getEntriesList()) {
          result.add(select(entry.getValue(), fields));
        }
      });
      return result.isEmpty() ? Status.NOT_FOUND : Status.OK;
    });
  }

  @Override
  public Status update(String table, String key, Map<String, ByteIterator> values) {
    if (Boolean.parseBoolean(getProperties().getProperty("writeallfields"))) {
      return insert(table, key, values);
    }
    return attempt(() -> {
      GetResponse found = get(key);
      return found.hasValue() ? put(key, Records.decode(found.getValue()), values) : Status.NOT_FOUND;
    });
  }

  @Override
  public Status insert(String table, String key, Map<String, ByteIterator> values) {
    return attempt(() -> put(key, new TreeMap<>(), values));
  }

  @Override
  public Status delete(String table, String key) {
    return attempt(() -> {
      kv.delete(DeleteRequest.newBuilder().setKey(bytes(key)).setSync(sync).build());
      return Status.OK;
    });
  }

  private GetResponse get(String key) {
    return kv.get(GetRequest.newBuilder().setKey(bytes(key)).build());
  }

  private Status put(String key, Map<String, byte[]> record, Map<String, ByteIterator> changes) {
    changes.forEach((name, contents) -> {
      // YCSB passes the same iterators again when it retries an insert.
      if (!contents.hasNext()) {
        contents.reset();
      }
      record.put(name, contents.toArray());
    });
    ByteString value = Records.encode(record);
    kv.put(PutRequest.newBuilder().setKey(bytes(key)).setValue(value).setSync(sync).build());
    return Status.OK;
  }

  /** Each thread prints only its first error. YCSB counts them all. */
  private Status attempt(Supplier<Status> operation) {
    try {
      return operation.get();
    } catch (StatusRuntimeException | IllegalArgumentException error) {
      if (!hasReportedError) {
        System.err.println("tierkv: " + error.getMessage());
        hasReportedError = true;
      }
      return Status.ERROR;
    }
  }

  private static HashMap<String, ByteIterator> select(ByteString value, Set<String> fields) {
    HashMap<String, ByteIterator> selected = new HashMap<>();
    Records.decode(value).forEach((name, contents) -> {
      if (fields == null || fields.contains(name)) {
        selected.put(name, new ByteArrayByteIterator(contents));
      }
    });
    return selected;
  }

  private static ByteString bytes(String text) {
    return ByteString.copyFromUtf8(text);
  }
}
