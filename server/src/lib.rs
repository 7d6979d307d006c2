//! The tierkv gRPC server and command line.
