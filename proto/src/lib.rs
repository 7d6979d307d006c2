//! The gRPC interface of tierkv and its async client.
