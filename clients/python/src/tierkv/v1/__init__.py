"""The messages and stubs that protoc makes from kv.proto."""
