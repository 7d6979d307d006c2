// RocksDB's types to the bridge's, and back.
#pragma once

#include <string>

#include "rocksdb/file_system.h"
#include "tierkv/src/env/bridge.rs.h"

namespace tierkv {

inline rust::Slice<const uint8_t> Bytes(const rocksdb::Slice& slice) {
  return {reinterpret_cast<const uint8_t*>(slice.data()), slice.size()};
}

inline rocksdb::IOStatus Status(Code code) {
  using rocksdb::IOStatus;
  if (code == Code::Ok) return IOStatus::OK();
  if (code == Code::Busy) return IOStatus::Busy();
  const std::string message(last_error());
  switch (code) {
    case Code::NotFound:
      return IOStatus::NotFound(message);
    case Code::PathNotFound:
      return IOStatus::PathNotFound(message);
    case Code::NotSupported:
      return IOStatus::NotSupported(message);
    case Code::NoSpace:
    case Code::NoDescriptor: {
      IOStatus status =
          code == Code::NoSpace ? IOStatus::NoSpace(message) : IOStatus::IOError(message);
      status.SetRetryable(true);
      return status;
    }
    default:
      return IOStatus::IOError(message);
  }
}

inline Activity ActivityOf(const rocksdb::IOOptions& options) {
  using IO = rocksdb::Env::IOActivity;
  switch (options.io_activity) {
    case IO::kGet:
    case IO::kMultiGet:
    case IO::kGetEntity:
    case IO::kMultiGetEntity:
      return Activity::Get;
    case IO::kDBIterator:
      return Activity::Iterator;
    case IO::kDBOpen:
      return Activity::Open;
    case IO::kFlush:
      return Activity::Flush;
    case IO::kCompaction:
      return Activity::Compaction;
    case IO::kVerifyDBChecksum:
    case IO::kVerifyFileChecksums:
      return Activity::Verify;
    default:
      return Activity::Unknown;
  }
}

}  // namespace tierkv
