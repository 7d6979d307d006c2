#pragma once

// The C API's wrappers are private to db/c.cc. Each begins with the object that it wraps.
template <typename T>
T& Inner(void* wrapper) {
  return *static_cast<T*>(wrapper);
}
