// What Db needs of RocksDB and its public headers lack. Declared for Rust in ffi.rs.

#include "db/arena_wrapped_db_iter.h"
#include "db/db_impl/db_impl.h"
#include "inner.h"

using namespace rocksdb;

namespace {

DBImpl& Impl(void* db) { return *static_cast<DBImpl*>(Inner<DB*>(db)); }

}  // namespace

extern "C" {

// No write may be under way. It does nothing if the library is not laid out as its headers say.
bool tierkv_skip_to_sequence(void* db, uint64_t sequence) noexcept {
  VersionSet& versions = *Impl(db).GetVersionSet();
  const uint64_t last = Inner<DB*>(db)->GetLatestSequenceNumber();
  if (versions.LastSequence() != last || sequence < last) return false;
  versions.SetLastAllocatedSequence(sequence);
  versions.SetLastPublishedSequence(sequence);
  versions.SetLastSequence(sequence);
  return true;
}

// The number of the last write to `key`, or the highest number if it finds none. Reads no value.
uint64_t tierkv_last_write(void* db, void* column, const char* key, size_t size,
                           char** error) noexcept {
  auto* family = static_cast<ColumnFamilyHandleImpl*>(Inner<ColumnFamilyHandle*>(column))->cfd();
  SuperVersion* version = Impl(db).GetAndRefSuperVersion(family);
  SequenceNumber sequence = kMaxSequenceNumber;
  bool found = false, is_blob = false;
  const Status status = Impl(db).GetLatestSequenceForKey(version, Slice(key, size), false, 0,
                                                         &sequence, nullptr, &found, &is_blob);
  Impl(db).ReturnAndCleanupSuperVersion(family, version);
  if (!status.IsNotFound() && !status.IsMergeInProgress()) Report(status, error);
  return sequence == kMaxSequenceNumber ? UINT64_MAX : sequence;
}

// Hands `take` the key and the blob reference of each entry that has one, among the first `count`
// from `start`. The options must have a snapshot. It reads no blob, and stops at any failure.
void tierkv_list_blobs(void* db, void* column, void* read_options, const char* start,
                       size_t start_size, bool reverse, size_t count, void* state,
                       void (*take)(void* state, size_t key_size, const char*, size_t)) noexcept {
  const ReadOptions& options = Inner<ReadOptions>(read_options);
  auto* handle = static_cast<ColumnFamilyHandleImpl*>(Inner<ColumnFamilyHandle*>(column));
  SuperVersion* version = handle->cfd()->GetReferencedSuperVersion(&Impl(db));
  const std::unique_ptr<ArenaWrappedDBIter> it(Impl(db).NewIteratorImpl(
      options, handle, version, options.snapshot->GetSequenceNumber(), nullptr, true, false));
  reverse ? it->SeekToLast() : it->Seek(Slice(start, start_size));
  while (it->Valid()) {
    if (it->IsBlob()) take(state, it->key().size(), it->value().data(), it->value().size());
    if (--count == 0) break;
    reverse ? it->Prev() : it->Next();
  }
}

}  // extern "C"
