// Listing, reading, annotating and dropping whole tables. Declared for Rust in ffi.rs.

#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/sst_file_reader.h>
#include <rocksdb/table_properties.h>

#include "inner.h"

using namespace rocksdb;

namespace {

struct TableInfo {
  uint64_t number, bytes;
  int level;
  bool has_blobs;
  Bytes first, last, path;
};

struct TableFacts {
  uint64_t entries, deletions, range_deletions;
  Bytes property;
};

struct TableEntry {
  Bytes key, value;
  uint64_t sequence;
  EntryType type;
};

using TakeEntry = void (*)(void* state, const TableEntry* entry);

struct CollectorCallbacks {
  const char* property;
  bool ttl;
  void* (*create)(bool ttl);
  TakeEntry add;
  void (*finish)(void* state, void* out, void (*write)(void* out, const char* data, size_t size));
  void (*release)(void* state);
};

class Collector final : public TablePropertiesCollector {
 public:
  explicit Collector(CollectorCallbacks callbacks)
      : callbacks_(callbacks), state_(callbacks.create(callbacks.ttl)) {}
  ~Collector() override { callbacks_.release(state_); }

  const char* Name() const override { return "TierkvSampler"; }

  Status AddUserKey(const Slice& key, const Slice& value, EntryType type, SequenceNumber sequence,
                    uint64_t) override {
    const TableEntry entry{key, value, sequence, type};
    callbacks_.add(state_, &entry);
    return Status::OK();
  }

  Status Finish(UserCollectedProperties* properties) override {
    callbacks_.finish(state_, &(*properties)[callbacks_.property],
                      [](void* out, const char* data, size_t size) {
                        static_cast<std::string*>(out)->assign(data, size);
                      });
    return Status::OK();
  }

  // These would go to RocksDB's text log, which is no place for users' keys.
  UserCollectedProperties GetReadableProperties() const override { return {}; }

 private:
  const CollectorCallbacks callbacks_;
  void* const state_;
};

class CollectorFactory final : public TablePropertiesCollectorFactory {
 public:
  explicit CollectorFactory(CollectorCallbacks callbacks) : callbacks_(callbacks) {}

  const char* Name() const override { return "TierkvSampler"; }

  TablePropertiesCollector* CreateTablePropertiesCollector(Context) override {
    return new Collector(callbacks_);
  }

 private:
  const CollectorCallbacks callbacks_;
};

}  // namespace

extern "C" {

void tierkv_collect_property(void* options, CollectorCallbacks callbacks) noexcept {
  auto& factories = Inner<Options>(options).table_properties_collector_factories;
  factories.push_back(std::make_shared<CollectorFactory>(callbacks));
}

void tierkv_list_tables(void* db, void* column, void* state,
                        void (*take)(void* state, const TableInfo* table)) noexcept {
  ColumnFamilyMetaData family;
  Inner<DB*>(db)->GetColumnFamilyMetaData(Inner<ColumnFamilyHandle*>(column), &family);
  for (const LevelMetaData& level : family.levels) {
    for (const SstFileMetaData& file : level.files) {
      const std::string path = file.directory + "/" + file.relative_filename;
      const TableInfo table{file.file_number,        file.size,
                            level.level,             file.oldest_blob_file_number != 0,
                            Slice(file.smallestkey), Slice(file.largestkey),
                            Slice(path)};
      take(state, &table);
    }
  }
}

// Does not call `take` if the table is gone.
void tierkv_table_facts(void* db, void* column, const TableInfo* table, const char* property,
                        void* state, void (*take)(void* state, const TableFacts* facts),
                        char** error) noexcept {
  const Range range(table->first, table->first);
  TablePropertiesCollection all;
  Report(Inner<DB*>(db)->GetPropertiesOfTablesInRange(Inner<ColumnFamilyHandle*>(column), &range, 1,
                                                      &all),
         error);
  const auto found = all.find(Slice(table->path).ToString());
  if (found == all.end()) return;
  const TableProperties& properties = *found->second;
  const auto own = properties.user_collected_properties.find(property);
  const bool has_own = own != properties.user_collected_properties.end();
  const TableFacts facts{properties.num_entries, properties.num_deletions,
                         properties.num_range_deletions, has_own ? Slice(own->second) : Slice()};
  take(state, &facts);
}

void tierkv_read_table(void* db, void* column, const TableInfo* table, void* state, TakeEntry take,
                       char** error) noexcept {
  SstFileReader reader(Inner<DB*>(db)->GetOptions(Inner<ColumnFamilyHandle*>(column)));
  const Status opened = reader.Open(Slice(table->path).ToString());
  if (!opened.ok()) return Report(opened, error);
  const std::unique_ptr<Iterator> entries = reader.NewTableIterator();
  for (entries->SeekToFirst(); entries->Valid(); entries->Next()) {
    ParsedEntryInfo parsed;
    const Status status = reader.ParseTableIteratorKey(entries->key(), &parsed);
    if (!status.ok()) return Report(status, error);
    const TableEntry entry{parsed.user_key, entries->value(), parsed.sequence, parsed.type};
    take(state, &entry);
  }
  Report(entries->status(), error);
}

// Drops every table below level 0 that lies within the keys of one of `tables`.
void tierkv_drop_tables(void* db, void* column, const TableInfo* tables, size_t count,
                        char** error) noexcept {
  std::vector<RangeOpt> ranges;
  for (size_t at = 0; at < count; ++at) {
    ranges.emplace_back(Slice(tables[at].first), Slice(tables[at].last));
  }
  Report(DeleteFilesInRanges(Inner<DB*>(db), Inner<ColumnFamilyHandle*>(column), ranges.data(),
                             count),
         error);
}

void tierkv_hold_compactions(void* db, bool hold) noexcept {
  hold ? Inner<DB*>(db)->AbortAllCompactions() : Inner<DB*>(db)->ResumeAllCompactions();
}

}  // extern "C"
