package site.ycsb.db.tierkv;

import com.google.protobuf.ByteString;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.LinkedHashMap;
import java.util.Map;

/** A record as one value: each field's name and contents, both after a big-endian int length. */
final class Records {
  private Records() {}

  static ByteString encode(Map<String, byte[]> fields) {
    ByteString.Output out = ByteString.newOutput();
    fields.forEach((name, contents) -> {
      append(out, name.getBytes(StandardCharsets.UTF_8));
      append(out, contents);
    });
    return out.toByteString();
  }

  /** Throws IllegalArgumentException if the value is not a record. */
  static Map<String, byte[]> decode(ByteString value) {
    Map<String, byte[]> fields = new LinkedHashMap<>();
    ByteBuffer in = value.asReadOnlyByteBuffer();
    while (in.hasRemaining()) {
      String name = new String(take(in), StandardCharsets.UTF_8);
      fields.put(name, take(in));
    }
    return fields;
  }

  private static void append(ByteString.Output out, byte[] item) {
    out.write(ByteBuffer.allocate(Integer.BYTES).putInt(item.length).array(), 0, Integer.BYTES);
    out.write(item, 0, item.length);
  }

  private static byte[] take(ByteBuffer in) {
    int length = in.remaining() < Integer.BYTES ? -1 : in.getInt();
    if (length < 0 || length > in.remaining()) {
      throw new IllegalArgumentException("the stored value is not a YCSB record");
    }
    byte[] item = new byte[length];
    in.get(item);
    return item;
  }
}
