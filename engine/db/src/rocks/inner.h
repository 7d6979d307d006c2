#pragma once

#include <rocksdb/slice.h>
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

// Bytes that one side lends the other for the length of a call.
struct Bytes {
  Bytes(const rocksdb::Slice& slice) : data(slice.data()), size(slice.size()) {}
  operator rocksdb::Slice() const { return rocksdb::Slice(data, size); }

  const char* data;
  size_t size;
};
