//! The standard reflection service, for tools such as grpcurl.

use tonic::Status;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
};

use crate::grpc::{Replies, Requests};

/// Passes each admitted request to tonic's implementation. Versions v1 and v1alpha of the service
/// are the same on the wire.
pub async fn answer(mut requests: Requests, replies: &Replies) -> Result<(), Status> {
    let service = tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(tierkv_proto::v1::FILE_DESCRIPTOR_SET)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        .build_v1()
        .map_err(|error| Status::internal(error.to_string()))?;
    let mut reflection = ServerReflectionClient::new(service);
    replies.begin()?;
    while let Some(request) = requests.next::<ServerReflectionRequest>().await? {
        let question = tokio_stream::once(ServerReflectionRequest::clone(&request));
        drop(request);
        let mut answers = reflection.server_reflection_info(question).await?.into_inner();
        while let Some(answer) = answers.message().await? {
            replies.send_small(answer).await?;
        }
    }
    Ok(())
}
