package site.ycsb.db.tierkv;

import io.grpc.ChannelCredentials;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.TlsChannelCredentials;
import io.grpc.stub.MetadataUtils;
import java.io.File;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.Properties;

/** Opens a channel from the same properties as tierkv-ycsb takes. */
final class Connection {
  private static final String SECURE = "https://";

  private Connection() {}

  static ManagedChannel open(Properties properties) throws IOException {
    String endpoint = properties.getProperty("tierkv.endpoint", "127.0.0.1:7420").trim();
    Metadata headers = new Metadata();
    String tokenFile = properties.getProperty("tierkv.token_file");
    if (tokenFile != null) {
      Metadata.Key<String> name = Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER);
      headers.put(name, "Bearer " + readToken(tokenFile));
    }
    String address = endpoint.replaceFirst("^https?://", "");
    return Grpc.newChannelBuilder(address, credentials(properties, endpoint.startsWith(SECURE)))
        .maxInboundMessageSize(Integer.MAX_VALUE)
        .intercept(MetadataUtils.newAttachHeadersInterceptor(headers))
        .directExecutor()
        .build();
  }

  private static ChannelCredentials credentials(Properties properties, boolean secure)
      throws IOException {
    String authority = properties.getProperty("tierkv.tls_ca");
    String certificate = properties.getProperty("tierkv.tls_cert");
    String key = properties.getProperty("tierkv.tls_key");
    if ((certificate == null) != (key == null)) {
      throw new IllegalArgumentException("tierkv.tls_cert and tierkv.tls_key go together");
    }
    if (!secure && authority == null && certificate == null) {
      return InsecureChannelCredentials.create();
    }
    TlsChannelCredentials.Builder tls = TlsChannelCredentials.newBuilder();
    if (authority != null) {
      tls.trustManager(new File(authority));
    }
    if (certificate != null) {
      tls.keyManager(new File(certificate), new File(key));
    }
    return tls.build();
  }

  /** A token is ASCII, so dropping all else also undoes a byte-order mark and UTF-16. */
  private static String readToken(String path) throws IOException {
    String text = new String(Files.readAllBytes(Paths.get(path)), StandardCharsets.ISO_8859_1);
    return text.replaceAll("[^\\p{Graph}\\s]", "").trim();
  }
}
