//! The standard reflection service, for tools such as grpcurl.

use prost::Message;
use prost_types::{
    DescriptorProto, FieldDescriptorProto, FileDescriptorSet, MessageOptions,
    MethodDescriptorProto,
    field_descriptor_proto::{Label, Type},
};
use tonic::Status;
use tonic_reflection::pb::v1::{
    ErrorResponse, ServerReflectionRequest, ServerReflectionResponse,
    server_reflection_client::ServerReflectionClient, server_reflection_response::MessageResponse,
};

use crate::grpc::{Replies, Requests};

/// Passes each admitted request to tonic's implementation. Versions v1 and v1alpha of the service
/// are the same on the wire.
pub async fn answer(mut requests: Requests, replies: &Replies) -> Result<(), Status> {
    let service = tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(tierkv_proto::v1::FILE_DESCRIPTOR_SET)
        .register_file_descriptor_set(health_with_list())
        .build_v1()
        .map_err(|error| Status::internal(error.to_string()))?;
    let mut reflection = ServerReflectionClient::new(service);
    replies.begin()?;
    while let Some(admitted) = requests.next::<ServerReflectionRequest>().await? {
        let request = ServerReflectionRequest::clone(&admitted);
        drop(admitted);
        let answer = async {
            let question = tokio_stream::once(request.clone());
            reflection.server_reflection_info(question).await?.into_inner().message().await
        };
        let answer = answer.await.and_then(|it| it.ok_or_else(|| Status::internal("no answer")));
        // tonic would end the stream, but tools ask for symbols that may not exist and go on.
        replies.send_small(answer.unwrap_or_else(|status| refusal(request, &status))).await?;
    }
    Ok(())
}

fn refusal(request: ServerReflectionRequest, status: &Status) -> ServerReflectionResponse {
    let error =
        ErrorResponse { error_code: status.code().into(), error_message: status.message().into() };
    ServerReflectionResponse {
        valid_host: request.host.clone(),
        original_request: Some(request),
        message_response: Some(MessageResponse::ErrorResponse(error)),
    }
}

/// tonic's description of the health service, with the method that it lacks.
fn health_with_list() -> FileDescriptorSet {
    let set = FileDescriptorSet::decode(tonic_health::pb::FILE_DESCRIPTOR_SET);
    let mut set = set.expect("tonic's descriptors are valid");
    let full_name = |name: &str| format!(".grpc.health.v1.{name}");
    let field = |name: &str, number, label: Label, message: Option<&str>| FieldDescriptorProto {
        name: Some(name.into()),
        number: Some(number),
        label: Some(label.into()),
        r#type: Some(message.map_or(Type::String, |_| Type::Message).into()),
        type_name: message.map(full_name),
        ..Default::default()
    };
    let message = |name: &str, field| DescriptorProto {
        name: Some(name.into()),
        field,
        ..Default::default()
    };
    let pair = vec![
        field("key", 1, Label::Optional, None),
        field("value", 2, Label::Optional, Some("HealthCheckResponse")),
    ];
    let options = Some(MessageOptions { map_entry: Some(true), ..Default::default() });
    let entry = DescriptorProto { options, ..message("StatusesEntry", pair) };
    let statuses = field("statuses", 1, Label::Repeated, Some("HealthListResponse.StatusesEntry"));

    let file = &mut set.file[0];
    file.message_type.push(message("HealthListRequest", Vec::new()));
    file.message_type.push(DescriptorProto {
        nested_type: vec![entry],
        ..message("HealthListResponse", vec![statuses])
    });
    file.service[0].method.push(MethodDescriptorProto {
        name: Some("List".into()),
        input_type: Some(full_name("HealthListRequest")),
        output_type: Some(full_name("HealthListResponse")),
        ..Default::default()
    });
    set
}
