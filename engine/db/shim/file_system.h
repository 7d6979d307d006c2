// What the Rust side calls in the shim.
#pragma once

#include "rust/cxx.h"

namespace rocksdb {
class Env;
}

namespace tierkv {

struct Storage;

// The C API keeps rocksdb_env_t private to db/c.cc; this repeats its layout, and so the crate's
// version is pinned. rocksdb_env_destroy deletes both the Env and this.
struct EnvHandle {
  rocksdb::Env* rep;
  bool is_default;
};

EnvHandle* new_env(rust::Box<Storage> storage) noexcept;
void register_uri_scheme() noexcept;
rust::String linked_version() noexcept;
rust::String header_version() noexcept;

}  // namespace tierkv
