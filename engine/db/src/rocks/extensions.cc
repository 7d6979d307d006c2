// What Db needs of RocksDB and its C API lacks. Declared for Rust in ffi.rs.

#include <rocksdb/advanced_cache.h>
#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/listener.h>
#include <rocksdb/merge_operator.h>
#include <rocksdb/table.h>
#include <rocksdb/utilities/debug.h>

#include <atomic>
#include <cstring>

using namespace rocksdb;

namespace {

// The C API's wrappers are private to db/c.cc. Each begins with the object that it wraps.
template <typename T>
T& Unwrap(void* wrapper) {
  return *static_cast<T*>(wrapper);
}

// A block cache for indexes and filters alone. Data blocks are in the page cache already, so each
// gets a handle of its own that frees it on release.
class MetadataCache final : public CacheWrapper {
 public:
  using CacheWrapper::CacheWrapper;

  const char* Name() const override { return "TierkvMetadataCache"; }

  Status Insert(const Slice& key, ObjectPtr value, const CacheItemHelper* helper, size_t charge,
                Handle** handle, Priority priority, const Slice& compressed,
                CompressionType type) override {
    if (!IsData(helper)) {
      return target_->Insert(key, value, helper, charge, handle, priority, compressed, type);
    }
    auto* loose = new Loose{value, helper, charge};
    Handle* tagged = reinterpret_cast<Handle*>(reinterpret_cast<uintptr_t>(loose) | 1);
    if (handle != nullptr) {
      *handle = tagged;
    } else {
      Release(tagged, false);
    }
    return Status::OK();
  }

  Handle* Lookup(const Slice& key, const CacheItemHelper* helper, CreateContext* context,
                 Priority priority, Statistics* stats) override {
    return IsData(helper) ? nullptr : target_->Lookup(key, helper, context, priority, stats);
  }

  bool Ref(Handle* handle) override {
    Loose* loose = AsLoose(handle);
    return loose ? ++loose->references > 0 : target_->Ref(handle);
  }

  using CacheWrapper::Release;
  bool Release(Handle* handle, bool erase_if_last) override {
    Loose* loose = AsLoose(handle);
    if (!loose) return target_->Release(handle, erase_if_last);
    if (--loose->references > 0) return false;
    if (loose->helper->del_cb) loose->helper->del_cb(loose->value, memory_allocator());
    delete loose;
    return true;
  }

  ObjectPtr Value(Handle* handle) override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->value : target_->Value(handle);
  }

  using CacheWrapper::GetUsage;
  size_t GetUsage(Handle* handle) const override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->charge : target_->GetUsage(handle);
  }

  size_t GetCharge(Handle* handle) const override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->charge : target_->GetCharge(handle);
  }

  const CacheItemHelper* GetCacheItemHelper(Handle* handle) const override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->helper : target_->GetCacheItemHelper(handle);
  }

 private:
  struct Loose {
    ObjectPtr value;
    const CacheItemHelper* helper;
    size_t charge;
    std::atomic<int> references{1};
  };

  static bool IsData(const CacheItemHelper* helper) {
    return helper != nullptr && helper->role == CacheEntryRole::kDataBlock;
  }

  // The target's handles are aligned pointers, so the low bit is free to tell ours apart.
  static Loose* AsLoose(Handle* handle) {
    const auto bits = reinterpret_cast<uintptr_t>(handle);
    return (bits & 1) ? reinterpret_cast<Loose*>(bits - 1) : nullptr;
  }
};

struct EventCallbacks {
  const void* state;
  void (*writes_stopped)(const void* state, const char* status);
  void (*compaction_starved)(const void* state, const char* status);
  void (*writes_resumed)(const void* state);
  void (*stall_changed)(const void* state, bool stalled);
  void (*release)(const void* state);
};

class Listener final : public EventListener {
 public:
  explicit Listener(EventCallbacks callbacks) : callbacks_(callbacks) {}
  ~Listener() override { callbacks_.release(callbacks_.state); }

  const char* Name() const override { return "TierkvListener"; }

  void OnBackgroundError(BackgroundErrorReason reason, Status* status) override {
    // A compaction that only lacks space is tried again, and stops no write by itself.
    const bool mild = status->severity() < Status::Severity::kHardError;
    const bool starved = reason == BackgroundErrorReason::kCompaction && mild;
    const auto report = starved ? callbacks_.compaction_starved : callbacks_.writes_stopped;
    report(callbacks_.state, status->ToString().c_str());
  }

  void OnErrorRecoveryEnd(const BackgroundErrorRecoveryInfo& info) override {
    if (info.new_bg_error.ok()) callbacks_.writes_resumed(callbacks_.state);
  }

  void OnStallConditionsChanged(const WriteStallInfo& info) override {
    const bool was = info.condition.prev != WriteStallCondition::kNormal;
    const bool is = info.condition.cur != WriteStallCondition::kNormal;
    if (was != is) callbacks_.stall_changed(callbacks_.state, is);
  }

 private:
  const EventCallbacks callbacks_;
};

}  // namespace

extern "C" {

void tierkv_cache_only_metadata(void* options) noexcept {
  auto* table = Unwrap<Options>(options).table_factory->GetOptions<BlockBasedTableOptions>();
  table->block_cache = std::make_shared<MetadataCache>(table->block_cache);
}

void tierkv_add_listener(void* options, EventCallbacks callbacks) noexcept {
  Unwrap<Options>(options).listeners.push_back(std::make_shared<Listener>(callbacks));
}

// Option strings take an unknown operator for none at all, so this asks the registry itself.
bool tierkv_set_builtin_merge_operator(void* options, const char* description) noexcept {
  ConfigOptions config;
  config.ignore_unsupported_options = false;
  auto& merge_operator = Unwrap<Options>(options).merge_operator;
  return MergeOperator::CreateFromString(config, description, &merge_operator).ok() &&
         merge_operator != nullptr;
}

// The C API's own call drops the status.
void tierkv_compact(void* db, void* column, const char* start, size_t start_size, const char* end,
                    size_t end_size, char** error) noexcept {
  CompactRangeOptions options;
  options.bottommost_level_compaction = BottommostLevelCompaction::kForceOptimized;
  options.blob_garbage_collection_policy = BlobGarbageCollectionPolicy::kForce;
  options.blob_garbage_collection_age_cutoff = 1.0;
  const Slice first(start, start_size), last(end ? end : "", end_size);
  const Status status = Unwrap<DB*>(db)->CompactRange(options, Unwrap<ColumnFamilyHandle*>(column),
                                                      start_size ? &first : nullptr,
                                                      end ? &last : nullptr);
  if (!status.ok()) *error = strdup(status.ToString().c_str());
}

// Reads a value that the iterator left in its blob file.
bool tierkv_prepare_value(void* iterator) noexcept {
  return Unwrap<Iterator*>(iterator)->PrepareValue();
}

// Copies out the reference to a blob file that stands for the key's value at `sequence`, and
// returns its size, or 0. Each version is copied to look at it, hence `max_versions`.
size_t tierkv_blob_reference(void* db, void* column, const char* key, size_t key_size,
                             uint64_t sequence, size_t max_versions, char* out,
                             size_t capacity) noexcept {
  const Slice wanted(key, key_size);
  std::vector<KeyVersion> versions;
  GetAllKeyVersions(Unwrap<DB*>(db), Unwrap<ColumnFamilyHandle*>(column), wanted, wanted,
                    max_versions, &versions)
      .PermitUncheckedError();
  for (const KeyVersion& version : versions) {
    if (version.sequence > sequence) continue;
    return version.GetTypeName() == "TypeBlobIndex" ? version.value.copy(out, capacity) : 0;
  }
  return 0;
}

}  // extern "C"
