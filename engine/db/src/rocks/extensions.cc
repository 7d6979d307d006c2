// What Db needs of RocksDB and its C API lacks. Declared for Rust in ffi.rs.

#include <rocksdb/advanced_compression.h>
#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/listener.h>
#include <rocksdb/merge_operator.h>
#include <rocksdb/perf_context.h>
#include <rocksdb/table_properties.h>
#include <rocksdb/utilities/debug.h>

#include "inner.h"

using namespace rocksdb;

namespace {

struct EventCallbacks {
  const void* state;
  void (*writes_stopped)(const void* state, const char* status);
  void (*compaction_starved)(const void* state, const char* status);
  void (*writes_resumed)(const void* state);
  void (*stall_changed)(const void* state, const char* column, bool stalled);
  void (*flush_begins)(const void* state, bool is_manual);
  void (*release)(const void* state);
};

class Listener final : public EventListener {
 public:
  explicit Listener(EventCallbacks callbacks) : callbacks_(callbacks) {}
  ~Listener() override { callbacks_.release(callbacks_.state); }

  const char* Name() const override { return "TierkvListener"; }

  void OnBackgroundError(BackgroundErrorReason reason, Status* status) override {
    const bool mild = status->severity() < Status::Severity::kHardError;
    const bool starved = reason == BackgroundErrorReason::kCompaction && mild;
    const auto report = starved ? callbacks_.compaction_starved : callbacks_.writes_stopped;
    report(callbacks_.state, status->ToString().c_str());
    // RocksDB tries it again anyway. If it remembered the error it would refuse every compaction
    // whose input is larger than the free space, and those are the ones that free some.
    if (starved && status->IsNoSpace()) *status = Status::OK();
  }

  void OnErrorRecoveryEnd(const BackgroundErrorRecoveryInfo& info) override {
    if (info.new_bg_error.ok()) callbacks_.writes_resumed(callbacks_.state);
  }

  void OnFlushBegin(DB*, const FlushJobInfo& info) override {
    callbacks_.flush_begins(callbacks_.state, info.flush_reason == FlushReason::kManualFlush);
  }

  void OnStallConditionsChanged(const WriteStallInfo& info) override {
    const bool was = info.condition.prev != WriteStallCondition::kNormal;
    const bool is = info.condition.cur != WriteStallCondition::kNormal;
    if (was != is) callbacks_.stall_changed(callbacks_.state, info.cf_name.c_str(), is);
  }

 private:
  const EventCallbacks callbacks_;
};

struct TableCallbacks {
  const void* state;
  void (*add_key)(const void* state, const char* key, size_t size, uint64_t offset, bool is_blob);
  void (*end_block)(uint64_t bytes);
  void (*end_table)();
  void (*release)(const void* state);
};

// Only listens: it adds no property to the table.
class TableWatcher final : public TablePropertiesCollector {
 public:
  explicit TableWatcher(TableCallbacks callbacks) : callbacks_(callbacks) {}
  ~TableWatcher() override { callbacks_.end_table(); }

  const char* Name() const override { return "TierkvTableWatcher"; }

  Status AddUserKey(const Slice& key, const Slice&, EntryType type, SequenceNumber,
                    uint64_t offset) override {
    callbacks_.add_key(callbacks_.state, key.data(), key.size(), offset, type == kEntryBlobIndex);
    return Status::OK();
  }

  void BlockAdd(uint64_t bytes, uint64_t, uint64_t) override { callbacks_.end_block(bytes); }
  Status Finish(UserCollectedProperties*) override { return Status::OK(); }
  UserCollectedProperties GetReadableProperties() const override { return {}; }

 private:
  const TableCallbacks callbacks_;
};

class TableWatcherFactory final : public TablePropertiesCollectorFactory {
 public:
  explicit TableWatcherFactory(TableCallbacks callbacks) : callbacks_(callbacks) {}
  ~TableWatcherFactory() override { callbacks_.release(callbacks_.state); }

  const char* Name() const override { return "TierkvTableWatcher"; }

  // Flushes, which make most of level 0, are cached whole.
  TablePropertiesCollector* CreateTablePropertiesCollector(Context context) override {
    return context.level_at_creation > 0 ? new TableWatcher(callbacks_) : nullptr;
  }

 private:
  const TableCallbacks callbacks_;
};

// RocksDB's own skipping manager crashes on a level that is not compressed, so it gets only LZ4.
class SkipIncompressible final : public CompressionManagerWrapper {
 public:
  SkipIncompressible() : CompressionManagerWrapper(GetBuiltinV2CompressionManager()) {}

  // The tables are ordinary ones, and the OPTIONS file must suit stock RocksDB.
  const char* Name() const override { return wrapped_->Name(); }

  std::unique_ptr<Compressor> GetCompressorForSST(const FilterBuildingContext& context,
                                                  const CompressionOptions& options,
                                                  CompressionType type) override {
    const bool skips = type == kLZ4Compression && options.max_dict_bytes == 0;
    return (skips ? *skipping_ : *wrapped_).GetCompressorForSST(context, options, type);
  }

 private:
  const std::shared_ptr<CompressionManager> skipping_ = CreateAutoSkipCompressionManager();
};

// RocksDB's rolling log keeps each header line for ever, and repeats them all in every new file.
// Every column family that is created adds a hundred, so here they are ordinary lines.
class HeaderlessLog final : public Logger {
 public:
  explicit HeaderlessLog(std::shared_ptr<Logger> target)
      : Logger(target->GetInfoLogLevel()), target_(std::move(target)) {}

  using Logger::Logv;
  void Logv(const char* format, va_list values) override { target_->Logv(format, values); }
  void Flush() override { target_->Flush(); }

 private:
  const std::shared_ptr<Logger> target_;
};

}  // namespace

extern "C" {

// If the log cannot be started, opening the database tries again and reports why.
void tierkv_start_text_log(void* options, const char* dir) noexcept {
  std::shared_ptr<Logger> log;
  if (CreateLoggerFromOptions(dir, Inner<Options>(options), &log).ok() && log != nullptr) {
    Inner<Options>(options).info_log = std::make_shared<HeaderlessLog>(log);
  }
}

bool tierkv_compacts_automatically(void* db, void* column) noexcept {
  return !Inner<DB*>(db)->GetOptions(Inner<ColumnFamilyHandle*>(column)).disable_auto_compactions;
}

// Only a change makes RocksDB write its OPTIONS file, so this sets an option to what it is.
void tierkv_save_options(void* db, char** error) noexcept {
  const std::string value = std::to_string(Inner<DB*>(db)->GetOptions().write_buffer_size);
  Report(Inner<DB*>(db)->SetOptions({{"write_buffer_size", value}}), error);
}

// The count of the deleted keys that this thread's iterators have stepped over.
const uint64_t* tierkv_skipped_deletions() noexcept {
  return &get_perf_context()->internal_delete_skipped_count;
}

void tierkv_skip_incompressible(void* options) noexcept {
  Inner<Options>(options).compression_manager = std::make_shared<SkipIncompressible>();
}

void tierkv_watch_tables(void* options, TableCallbacks callbacks) noexcept {
  auto& factories = Inner<Options>(options).table_properties_collector_factories;
  factories.push_back(std::make_shared<TableWatcherFactory>(callbacks));
}

void tierkv_add_listener(void* options, EventCallbacks callbacks) noexcept {
  Inner<Options>(options).listeners.push_back(std::make_shared<Listener>(callbacks));
}

// Option strings take an unknown operator for none at all, so this asks the registry itself.
bool tierkv_set_builtin_merge_operator(void* options, const char* description) noexcept {
  ConfigOptions config;
  config.ignore_unsupported_options = false;
  auto& merge_operator = Inner<Options>(options).merge_operator;
  return MergeOperator::CreateFromString(config, description, &merge_operator).ok() &&
         merge_operator != nullptr;
}

// The C API's own call drops the status.
void tierkv_compact(void* db, void* column, const char* start, size_t start_size, const char* end,
                    size_t end_size, uint32_t threads, char** error) noexcept {
  CompactRangeOptions options;
  options.bottommost_level_compaction = BottommostLevelCompaction::kForceOptimized;
  // Otherwise its flush would wait for level 0 to shrink, which on a full disk is for ever.
  options.allow_write_stall = true;
  options.max_subcompactions = threads;
  const Slice first(start, start_size), last(end ? end : "", end_size);
  Report(Inner<DB*>(db)->CompactRange(options, Inner<ColumnFamilyHandle*>(column),
                                      start_size ? &first : nullptr, end ? &last : nullptr),
         error);
}

// Reads a value that the iterator left in its blob file.
bool tierkv_prepare_value(void* iterator) noexcept {
  return Inner<Iterator*>(iterator)->PrepareValue();
}

// Copies out the reference to a blob file that stands for the key's value at `sequence`, and
// returns its size, or 0. Each version is copied to look at it, hence `max_versions`.
size_t tierkv_blob_reference(void* db, void* column, const char* key, size_t key_size,
                             uint64_t sequence, size_t max_versions, char* out,
                             size_t capacity) noexcept {
  const Slice wanted(key, key_size);
  std::vector<KeyVersion> versions;
  GetAllKeyVersions(Inner<DB*>(db), Inner<ColumnFamilyHandle*>(column), wanted, wanted,
                    max_versions, &versions)
      .PermitUncheckedError();
  for (const KeyVersion& version : versions) {
    if (version.sequence > sequence) continue;
    return version.GetTypeName() == "TypeBlobIndex" ? version.value.copy(out, capacity) : 0;
  }
  return 0;
}

}  // extern "C"
