//! What a request's headers must be for it to count as a gRPC call.

use http::{Method, StatusCode, header::CONTENT_TYPE, request::Parts};
use tonic::Status;

const MAX_METADATA: usize = 16 << 10;
/// Beyond this `h2` answers by itself, with HTTP's 431 and no gRPC status.
pub(super) const MAX_HEADERS: u32 = 64 << 10;
/// What HTTP/2 counts for each header beside its name and value.
const HEADER_COST: usize = 32;

/// A refusal has a status for HTTP clients and one for gRPC clients.
pub(super) fn check(head: &Parts) -> Result<(), (StatusCode, Status)> {
    if head.method != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, Status::internal("gRPC calls use POST")));
    }
    if !head.headers.get(CONTENT_TYPE).is_some_and(|value| is_protobuf(value.as_bytes())) {
        let status =
            Status::internal("content-type must be application/grpc or application/grpc+proto");
        return Err((StatusCode::UNSUPPORTED_MEDIA_TYPE, status));
    }
    let sizes = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
    match sizes.map(|size| size + HEADER_COST).sum() {
        ..=MAX_METADATA => Ok(()),
        size => {
            let why = format!("the metadata takes {size} bytes, and the limit is {MAX_METADATA}");
            Err((StatusCode::OK, Status::resource_exhausted(why)))
        }
    }
}

fn is_protobuf(content_type: &[u8]) -> bool {
    let kind = content_type.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii();
    kind.eq_ignore_ascii_case(b"application/grpc")
        || kind.eq_ignore_ascii_case(b"application/grpc+proto")
}
