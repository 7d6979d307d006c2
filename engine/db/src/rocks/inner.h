#pragma once

#include <rocksdb/status.h>

#include <cstring>

// The C API's wrappers are private to db/c.cc. Each begins with the object that it wraps.
template <typename T>
T& Inner(void* wrapper) {
  return *static_cast<T*>(wrapper);
}

// Hands a failure over as the C API does.
inline void Report(const rocksdb::Status& status, char** error) {
  if (!status.ok()) *error = strdup(status.ToString().c_str());
}
