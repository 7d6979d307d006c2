//! What gRPC's own clients never send, from a plain HTTP/2 client.

use std::io::Write;

use bytes::Bytes;
use h2::client::SendRequest;
use http::HeaderMap;
use prost::Message;
use tierkv_proto::{
    Code,
    v1::{Operation, PipelineRequest, PutRequest, operation::Kind},
};
use tierkv_tests::Server;
use tokio::{net::TcpStream, task::JoinSet};

use crate::support::{MIB, noise, small, wait_for_stat};

async fn connect(server: &Server) -> SendRequest<Bytes> {
    let socket = TcpStream::connect(server.endpoint()).await.unwrap();
    // The replies are as tiny as the requests.
    let handshake = h2::client::Builder::new().data_frame_budget(usize::MAX / 2).handshake(socket);
    let (sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    sender
}

struct Answer {
    http: u16,
    /// With the trailers.
    headers: HeaderMap,
}

impl Answer {
    fn code(&self) -> Code {
        Code::from_bytes(self.headers["grpc-status"].as_bytes())
    }
}

/// `changes` replace the usual headers.
async fn call(
    sender: &SendRequest<Bytes>,
    method: &str,
    changes: &[(&'static str, &str)],
    frames: Vec<Bytes>,
) -> Answer {
    let request = http::Request::post(format!("http://localhost/tierkv.v1.Kv/{method}"));
    let mut request = request.header("content-type", "application/grpc").body(()).unwrap();
    for &(name, value) in changes {
        match name {
            ":method" => *request.method_mut() = value.parse().unwrap(),
            _ => _ = request.headers_mut().insert(name, value.parse().unwrap()),
        }
    }
    let mut sender = sender.clone().ready().await.unwrap();
    let (response, mut body) = sender.send_request(request, false).unwrap();
    // The server may have refused it by now.
    frames.into_iter().for_each(|frame| _ = body.send_data(frame, false));
    let _ = body.send_data(Bytes::new(), true);
    let (head, mut reply) = response.await.unwrap().into_parts();
    let mut headers = head.headers;
    if !headers.contains_key("grpc-status") {
        while let Some(data) = reply.data().await {
            reply.flow_control().release_capacity(data.unwrap().len()).unwrap();
        }
        headers.extend(reply.trailers().await.unwrap().unwrap());
    }
    Answer { http: head.status.as_u16(), headers }
}

fn framed(flag: u8, body: &[u8]) -> Vec<Bytes> {
    vec![[&[flag][..], &(body.len() as u32).to_be_bytes(), body].concat().into()]
}

fn put(value: impl Into<Bytes>) -> PutRequest {
    PutRequest { key: "key".into(), value: value.into(), ..Default::default() }
}

fn compressed(encoding: &str, request: &PutRequest) -> Vec<u8> {
    let plain = request.encode_to_vec();
    let mut body = Vec::with_capacity(plain.len() + 1000);
    match encoding {
        "zstd" => _ = zstd_safe::compress(&mut body, &plain, 1).unwrap(),
        _ => flate2::write::GzEncoder::new(&mut body, flate2::Compression::fast())
            .write_all(&plain)
            .unwrap(),
    }
    body
}

#[tokio::test]
async fn a_put_that_is_no_valid_call_is_not_applied() {
    let server = small().start();
    let (sender, plain) = (connect(&server).await, put("value").encode_to_vec());
    for (header, flag, http, code) in [
        ((":method", "GET"), 0, 405, Code::Internal),
        (("content-type", "application/grpc+json"), 0, 415, Code::Internal),
        (("content-type", "application/grpc-web"), 0, 415, Code::Internal),
        (("grpc-timeout", "0S"), 0, 200, Code::DeadlineExceeded),
        (("grpc-timeout", "1n"), 0, 200, Code::DeadlineExceeded),
        (("grpc-encoding", "snappy"), 1, 200, Code::Unimplemented),
        (("grpc-encoding", "identity"), 1, 200, Code::Internal),
        (("grpc-encoding", "gzip"), 1, 200, Code::Internal),
        (("grpc-encoding", "zstd"), 1, 200, Code::Internal),
        (("grpc-encoding", "gzip"), 2, 200, Code::Internal),
    ] {
        let answer = call(&sender, "Put", &[header], framed(flag, &plain)).await;
        assert_eq!((answer.http, answer.code()), (http, code), "{header:?}");
        assert_eq!(answer.headers["grpc-accept-encoding"], "identity,deflate,gzip,zstd");
    }
    assert_eq!(server.client().await.get("key").await.unwrap(), None);
    assert!(!server.log().contains("ERROR"), "a client's fault is not the server's");

    let allowed = [("content-type", "application/grpc+proto"), ("grpc-encoding", "snappy")];
    assert_eq!(call(&sender, "Put", &allowed, framed(0, &plain)).await.code(), Code::Ok);
}

#[tokio::test(flavor = "multi_thread")]
async fn compressed_requests_count_at_their_full_size() {
    let server = small().start();
    let (sender, client) = (connect(&server).await, server.client().await);
    for encoding in ["gzip", "zstd"] {
        let send = |body: Vec<Bytes>| {
            let sender = sender.clone();
            async move { call(&sender, "Put", &[("grpc-encoding", encoding)], body).await.code() }
        };
        let body = |value| framed(1, &compressed(encoding, &put(value)));
        for value in [noise(1, 10), noise(2, 100_000), noise(3, 2 * MIB), vec![7; 4 * MIB].into()] {
            assert_eq!(send(body(value.clone())).await, Code::Ok);
            assert!(client.get("key").await.unwrap().unwrap() == value);
        }
        assert_eq!(send(body(vec![0; 17 * MIB].into())).await, Code::ResourceExhausted);

        // Together these are twice the server's memory.
        let small_for_its_size = body(vec![0; 2 * MIB].into());
        let puts: JoinSet<_> = (0..128).map(|_| send(small_for_its_size.clone())).collect();
        assert!(puts.join_all().await.iter().all(|code| *code == Code::Ok));
    }
    wait_for_stat(&client, "/server/in_flight_bytes/used", 0).await;
    assert!(server.peak_rss() < 141 * MIB as u64, "{} MiB", server.peak_rss() >> 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn windows_full_of_frames_of_one_byte_end_no_connection() {
    let server = small().start();
    let sender = connect(&server).await;
    let operation =
        Operation { kind: Some(Kind::Put(PutRequest { sync: true, ..put(noise(0, 200)) })) };
    let message =
        framed(0, &PipelineRequest { operations: vec![operation] }.encode_to_vec()).remove(0);
    let frames =
        (0..400 * message.len()).map(|at| message.slice(at % message.len()..=at % message.len()));
    let frames: Vec<_> = frames.collect();
    let pipeline = |_| {
        let (sender, frames) = (sender.clone(), frames.clone());
        async move { call(&sender, "Pipeline", &[], frames).await.code() }
    };
    assert_eq!((0..4).map(pipeline).collect::<JoinSet<_>>().join_all().await, [Code::Ok; 4]);
    assert_eq!(server.client().await.put("last", "").await.unwrap(), 4 * 400 + 1);
}
