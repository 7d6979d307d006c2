// RocksDB's open files and directories, each a call into Rust. None uses direct I/O as RocksDB
// means it: the cache does its own aligning.
#pragma once

#include <memory>
#include <vector>

#include "translate.h"

namespace tierkv {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using rocksdb::Slice;

// Rust only writes to `scratch`, so it does not matter that it is uninitialised.
inline rust::Slice<uint8_t> Buffer(char* scratch, size_t n) {
  return {reinterpret_cast<uint8_t*>(scratch), n};
}

inline IOStatus ReadAt(const OpenFile& file, uint64_t offset, size_t n, const IOOptions& options,
                       Slice* result, char* scratch) {
  // Only a table format that expects a mapped file passes no buffer.
  if (scratch == nullptr && n > 0) return IOStatus::NotSupported("tierkv does not map files");
  if (options.verify_and_reconstruct_read) file.invalidate({offset, n});
  size_t read = 0;
  const Code code = file.read(offset, Buffer(scratch, n), ActivityOf(options), read);
  *result = Slice(scratch, read);
  return Status(code);
}

class SequentialFile final : public rocksdb::FSSequentialFile {
 public:
  explicit SequentialFile(rust::Box<OpenFile> file) : file_(std::move(file)) {}

  IOStatus Read(size_t n, const IOOptions&, Slice* result, char* scratch,
                IODebugContext*) override {
    size_t read = 0;
    const Code code = file_->read_next(Buffer(scratch, n), read);
    *result = Slice(scratch, read);
    return Status(code);
  }

  IOStatus Skip(uint64_t n) override {
    file_->skip(n);
    return IOStatus::OK();
  }

 private:
  rust::Box<OpenFile> file_;
};

class RandomAccessFile final : public rocksdb::FSRandomAccessFile {
 public:
  explicit RandomAccessFile(rust::Box<OpenFile> file) : file_(std::move(file)) {}

  IOStatus Read(uint64_t offset, size_t n, const IOOptions& options, Slice* result, char* scratch,
                IODebugContext*) const override {
    return ReadAt(*file_, offset, n, options, result, scratch);
  }

  IOStatus MultiRead(rocksdb::FSReadRequest* requests, size_t count, const IOOptions& options,
                     IODebugContext* debug) override {
    if (count > 1) {
      std::vector<Span> spans(count);
      for (size_t i = 0; i < count; ++i) spans[i] = {requests[i].offset, requests[i].len};
      file_->load({spans.data(), count});
    }
    return FSRandomAccessFile::MultiRead(requests, count, options, debug);
  }

  IOStatus Prefetch(uint64_t offset, size_t n, const IOOptions& options, IODebugContext*) override {
    return Status(file_->prefetch({offset, n}, ActivityOf(options)));
  }

  IOStatus GetFileSize(uint64_t* size) override { return Status(file_->size(*size)); }

 private:
  rust::Box<OpenFile> file_;
};

class WritableFile final : public rocksdb::FSWritableFile {
 public:
  WritableFile(rust::Box<OpenFile> file, const rocksdb::FileOptions& options)
      : FSWritableFile(options), file_(std::move(file)) {}

  using FSWritableFile::Append;
  IOStatus Append(const Slice& data, const IOOptions& options, IODebugContext*) override {
    return Status(file_->append(Bytes(data), ActivityOf(options)));
  }

  // What must survive the process is in the ring or the kernel by the time Append returns.
  IOStatus Flush(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }
  IOStatus Sync(const IOOptions&, IODebugContext*) override { return Status(file_->sync()); }
  bool IsSyncThreadSafe() const override { return true; }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return Status(file_->close()); }

  IOStatus Truncate(uint64_t size, const IOOptions&, IODebugContext*) override {
    return Status(file_->set_len(size));
  }

  uint64_t GetFileSize(const IOOptions&, IODebugContext*) override {
    uint64_t size = 0;
    file_->size(size);
    return size;
  }

 private:
  rust::Box<OpenFile> file_;
};

class RandomRWFile final : public rocksdb::FSRandomRWFile {
 public:
  explicit RandomRWFile(rust::Box<OpenFile> file) : file_(std::move(file)) {}

  IOStatus Read(uint64_t offset, size_t n, const IOOptions& options, Slice* result, char* scratch,
                IODebugContext*) const override {
    return ReadAt(*file_, offset, n, options, result, scratch);
  }

  IOStatus Write(uint64_t offset, const Slice& data, const IOOptions&, IODebugContext*) override {
    return Status(file_->write(offset, Bytes(data)));
  }

  IOStatus Flush(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }
  IOStatus Sync(const IOOptions&, IODebugContext*) override { return Status(file_->sync()); }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return Status(file_->close()); }

 private:
  rust::Box<OpenFile> file_;
};

class Directory final : public rocksdb::FSDirectory {
 public:
  Directory(std::shared_ptr<const rust::Box<Storage>> storage, std::string path)
      : storage_(std::move(storage)), path_(std::move(path)) {}

  IOStatus Fsync(const IOOptions&, IODebugContext*) override {
    return Status((*storage_)->sync_dir(Bytes(path_)));
  }

  IOStatus Close(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

 private:
  std::shared_ptr<const rust::Box<Storage>> storage_;
  std::string path_;
};

}  // namespace tierkv
