// rocksdb::FileSystem, each method a call into Rust. It derives from FileSystem itself, because
// FileSystemWrapper would send whatever is not overridden past the cache.
#include "file_system.h"

#include <mutex>
#include <shared_mutex>

#include "files.h"
#include "rocksdb/env.h"
#include "rocksdb/utilities/object_registry.h"
#include "rocksdb/version.h"

namespace tierkv {
namespace {

using rocksdb::FileOptions;
using Path = const std::string&;

struct Lock final : rocksdb::FileLock {
  rust::Box<DirLock> lock = new_lock();
};

class FileSystem final : public rocksdb::FileSystem {
 public:
  explicit FileSystem(rust::Box<Storage> storage)
      : storage_(std::make_shared<const rust::Box<Storage>>(std::move(storage))) {}

  const char* Name() const override { return "tierkv"; }

  void SupportedOps(int64_t& ops) override {
    ops = 1 << rocksdb::kFSPrefetch | 1 << rocksdb::kVerifyAndReconstructRead;
  }

  FileOptions OptimizeForCompactionTableWrite(
      const FileOptions& options, const rocksdb::ImmutableDBOptions&) const override {
    FileOptions optimized(options);
    optimized.writable_file_max_buffer_size = storage().table_buffer_size();
    return optimized;
  }

  IOStatus NewSequentialFile(Path path, const FileOptions&,
                             std::unique_ptr<rocksdb::FSSequentialFile>* result,
                             IODebugContext*) override {
    return Open<SequentialFile>(path, Mode::Read, result);
  }

  IOStatus NewRandomAccessFile(Path path, const FileOptions&,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* result,
                               IODebugContext*) override {
    return Open<RandomAccessFile>(path, Mode::Read, result);
  }

  IOStatus NewWritableFile(Path path, const FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* result,
                           IODebugContext*) override {
    return Open<WritableFile>(path, Mode::Create, result, options);
  }

  IOStatus ReopenWritableFile(Path path, const FileOptions& options,
                              std::unique_ptr<rocksdb::FSWritableFile>* result,
                              IODebugContext*) override {
    return Open<WritableFile>(path, Mode::Reopen, result, options);
  }

  // Recycling spares a sync its allocation, which the ring does already.
  IOStatus ReuseWritableFile(Path path, Path old_path, const FileOptions& options,
                             std::unique_ptr<rocksdb::FSWritableFile>* result,
                             IODebugContext* debug) override {
    std::shared_lock recycling(recycling_);
    const IOStatus removed = Status(storage().remove(Bytes(old_path)));
    recycling.unlock();
    return removed.ok() ? NewWritableFile(path, options, result, debug) : removed;
  }

  IOStatus NewRandomRWFile(Path path, const FileOptions&,
                           std::unique_ptr<rocksdb::FSRandomRWFile>* result,
                           IODebugContext*) override {
    return Open<RandomRWFile>(path, Mode::Write, result);
  }

  IOStatus NewDirectory(Path path, const IOOptions&, std::unique_ptr<rocksdb::FSDirectory>* result,
                        IODebugContext*) override {
    return Describe(path, [&](const Attributes&) {
      *result = std::make_unique<Directory>(storage_, path);
    });
  }

  IOStatus FileExists(Path path, const IOOptions&, IODebugContext*) override {
    return Status(storage().exists(Bytes(path)));
  }

  IOStatus GetChildren(Path dir, const IOOptions&, std::vector<std::string>* result,
                       IODebugContext*) override {
    // A backup expects every log that it lists to stay, and RocksDB does not wait for one that it
    // has begun to recycle. Removing it takes a sync, which is far longer than stock's rename.
    { const std::lock_guard no_log_is_leaving(recycling_); }
    rust::Vec<uint8_t> names;
    const Code code = storage().list(Bytes(dir), names);
    result->clear();
    for (size_t at = 0; at < names.size(); at += result->back().size() + 1) {
      result->emplace_back(reinterpret_cast<const char*>(&names[at]));
    }
    return Status(code);
  }

  IOStatus GetFileSize(Path path, const IOOptions&, uint64_t* size, IODebugContext*) override {
    *size = 0;
    return Describe(path, [&](const Attributes& found) { *size = found.len; });
  }

  IOStatus GetFileModificationTime(Path path, const IOOptions&, uint64_t* seconds,
                                   IODebugContext*) override {
    return Describe(path, [&](const Attributes& found) { *seconds = found.modified_seconds; });
  }

  IOStatus NumFileLinks(Path path, const IOOptions&, uint64_t* count, IODebugContext*) override {
    return Describe(path, [&](const Attributes& found) { *count = found.links; });
  }

  IOStatus IsDirectory(Path path, const IOOptions&, bool* is_dir, IODebugContext*) override {
    return Describe(path, [&](const Attributes& found) {
      if (is_dir != nullptr) *is_dir = found.is_dir;
    });
  }

  IOStatus AreFilesSame(Path first, Path second, const IOOptions&, bool* same,
                        IODebugContext*) override {
    Attributes one{};
    const IOStatus status = Describe(first, [&](const Attributes& found) { one = found; });
    if (!status.ok()) return status;
    return Describe(second, [&](const Attributes& other) {
      *same = one.file_system == other.file_system && one.inode == other.inode;
    });
  }

  IOStatus GetAbsolutePath(Path path, const IOOptions&, std::string* result,
                           IODebugContext*) override {
    rust::Vec<uint8_t> absolute;
    const Code code = storage().absolute(Bytes(path), absolute);
    result->assign(absolute.begin(), absolute.end());
    return Status(code);
  }

  IOStatus GetFreeSpace(Path dir, const IOOptions&, uint64_t* bytes, IODebugContext*) override {
    return Status(storage().free_space(Bytes(dir), *bytes));
  }

  IOStatus GetTestDirectory(const IOOptions& options, std::string* path,
                            IODebugContext* debug) override {
    return Default()->GetTestDirectory(options, path, debug);
  }

  IOStatus SyncFile(Path path, const FileOptions&, const IOOptions&, bool,
                    IODebugContext*) override {
    return Status(storage().sync_file(Bytes(path)));
  }

  IOStatus Truncate(Path path, size_t size, const IOOptions&, IODebugContext*) override {
    return Status(storage().truncate(Bytes(path), size));
  }

  IOStatus DeleteFile(Path path, const IOOptions&, IODebugContext*) override {
    return Status(storage().remove(Bytes(path)));
  }

  IOStatus RenameFile(Path from, Path to, const IOOptions&, IODebugContext*) override {
    return Status(storage().rename(Bytes(from), Bytes(to)));
  }

  IOStatus LinkFile(Path from, Path to, const IOOptions&, IODebugContext*) override {
    return Status(storage().link(Bytes(from), Bytes(to)));
  }

  IOStatus CreateDir(Path dir, const IOOptions&, IODebugContext*) override {
    return Status(storage().create_dir(Bytes(dir), false));
  }

  IOStatus CreateDirIfMissing(Path dir, const IOOptions&, IODebugContext*) override {
    return Status(storage().create_dir(Bytes(dir), true));
  }

  IOStatus DeleteDir(Path dir, const IOOptions&, IODebugContext*) override {
    return Status(storage().remove_dir(Bytes(dir)));
  }

  IOStatus LockFile(Path path, const IOOptions&, rocksdb::FileLock** result,
                    IODebugContext*) override {
    auto lock = std::make_unique<Lock>();
    const IOStatus status = Status(storage().lock(Bytes(path), *lock->lock));
    *result = status.ok() ? lock.release() : nullptr;
    return status;
  }

  IOStatus UnlockFile(rocksdb::FileLock* held, const IOOptions&, IODebugContext*) override {
    const std::unique_ptr<Lock> lock(static_cast<Lock*>(held));
    return Status(lock->lock->unlock());
  }

 private:
  const Storage& storage() const { return **storage_; }

  template <typename File, typename Base, typename... Arguments>
  IOStatus Open(Path path, Mode mode, std::unique_ptr<Base>* result,
                const Arguments&... arguments) const {
    rust::Box<OpenFile> file = new_file();
    const IOStatus status = Status(storage().open(Bytes(path), mode, *file));
    *result = status.ok() ? std::make_unique<File>(std::move(file), arguments...) : nullptr;
    return status;
  }

  template <typename Use>
  IOStatus Describe(Path path, Use use) const {
    Attributes found{};
    const IOStatus status = Status(storage().attributes(Bytes(path), found));
    if (status.ok()) use(found);
    return status;
  }

  // Shared with directories, which may outlive the file system.
  std::shared_ptr<const rust::Box<Storage>> storage_;
  std::shared_mutex recycling_;
};

rocksdb::FileSystem* FromUri(const std::string& uri, std::unique_ptr<rocksdb::FileSystem>* owner,
                             std::string* error) {
  try {
    *owner = std::make_unique<FileSystem>(storage_from_uri(Bytes(uri)));
  } catch (const rust::Error& refusal) {
    *error = refusal.what();
  }
  return owner->get();
}

}  // namespace

void register_uri_scheme() noexcept {
  using Pattern = rocksdb::ObjectLibrary::PatternEntry;
  [[maybe_unused]] static const auto& once =
      rocksdb::ObjectLibrary::Default()->AddFactory<rocksdb::FileSystem>(
          Pattern("tierkv", false).AddSeparator("://", false), FromUri);
}

rust::String linked_version() noexcept { return rocksdb::GetRocksVersionAsString(); }

rust::String header_version() noexcept {
  return std::to_string(ROCKSDB_MAJOR) + "." + std::to_string(ROCKSDB_MINOR) + "." +
         std::to_string(ROCKSDB_PATCH);
}

EnvHandle* new_env(rust::Box<Storage> storage) noexcept {
  auto env = rocksdb::NewCompositeEnv(std::make_shared<FileSystem>(std::move(storage)));
  return new EnvHandle{env.release(), false};
}

}  // namespace tierkv
