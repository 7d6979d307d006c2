// A compaction filter that sees references to blob files, and the list of those files. Declared for
// Rust in ffi.rs.

#include <rocksdb/advanced_compression.h>
#include <rocksdb/compaction_filter.h>
#include <rocksdb/db.h>

#include "inner.h"

using namespace rocksdb;

namespace {

struct Fetched {
  Bytes stored;
  CompressionType compression;
  bool moves;
};

struct SieveCallbacks {
  const void* state;
  void* (*begin)(const void* state, uint32_t family);
  bool (*drops)(void* job, Bytes value);
  bool (*fetch)(void* job, Bytes key, Bytes reference, Fetched* out);
  void (*end)(void* job);
  void (*release)(const void* state);
};

struct ListedBlobFile {
  uint64_t number, bytes, values, dead_bytes;
};

bool Decompress(const Fetched& fetched, std::string* value) {
  if (fetched.compression == kNoCompression) {
    value->assign(fetched.stored.data, fetched.stored.size);
    return true;
  }
  static const auto* const decompressor =
      new std::shared_ptr<Decompressor>(GetBuiltinV2CompressionManager()->GetDecompressor());
  Decompressor::Args args;
  args.compression_type = fetched.compression;
  args.compressed_data = fetched.stored;
  if (!(*decompressor)->ExtractUncompressedSize(args).ok()) return false;
  value->resize(args.uncompressed_size);
  return (*decompressor)->DecompressBlock(args, value->data()).ok();
}

class Sieve final : public CompactionFilter {
 public:
  Sieve(SieveCallbacks callbacks, void* job) : callbacks_(callbacks), job_(job) {}
  ~Sieve() override { callbacks_.end(job_); }

  const char* Name() const override { return "TierkvSieve"; }

  // Only such a filter gets the reference. For any other, RocksDB reads every blob.
  bool IsStackedBlobDbInternalCompactionFilter() const override { return true; }

  Decision FilterV3(int, const Slice& key, ValueType type, const Slice* value, const WideColumns*,
                    std::string* changed, std::vector<std::pair<std::string, std::string>>*,
                    std::string*) const override {
    if (type == ValueType::kValue) {
      return callbacks_.drops(job_, *value) ? Decision::kRemove : Decision::kKeep;
    }
    if (type != ValueType::kBlobIndex) return Decision::kKeep;
    // With a reference, the key is followed by its sequence number and type.
    const Slice user_key(key.data(), key.size() - 8);
    Fetched fetched{Slice(), kNoCompression, false};
    if (!callbacks_.fetch(job_, user_key, *value, &fetched) || !Decompress(fetched, changed)) {
      return Decision::kKeep;
    }
    if (callbacks_.drops(job_, Slice(*changed))) return Decision::kRemove;
    // RocksDB stores it as it would a new value: in a new blob file, or in the table.
    return fetched.moves ? Decision::kChangeValue : Decision::kKeep;
  }

 private:
  const SieveCallbacks callbacks_;
  void* const job_;
};

class SieveFactory final : public CompactionFilterFactory {
 public:
  explicit SieveFactory(SieveCallbacks callbacks) : callbacks_(callbacks) {}
  ~SieveFactory() override { callbacks_.release(callbacks_.state); }

  const char* Name() const override { return "TierkvSieve"; }

  std::unique_ptr<CompactionFilter> CreateCompactionFilter(
      const CompactionFilter::Context& context) override {
    void* const job = callbacks_.begin(callbacks_.state, context.column_family_id);
    return job != nullptr ? std::make_unique<Sieve>(callbacks_, job) : nullptr;
  }

 private:
  const SieveCallbacks callbacks_;
};

}  // namespace

extern "C" {

void tierkv_set_sieve(void* options, SieveCallbacks callbacks) noexcept {
  Inner<Options>(options).compaction_filter_factory = std::make_shared<SieveFactory>(callbacks);
}

void tierkv_list_blob_files(void* db, void* column, void* state,
                            void (*take)(void* state, const ListedBlobFile* file)) noexcept {
  ColumnFamilyMetaData family;
  Inner<DB*>(db)->GetColumnFamilyMetaData(Inner<ColumnFamilyHandle*>(column), &family);
  for (const BlobMetaData& it : family.blob_files) {
    const ListedBlobFile file{it.blob_file_number, it.total_blob_bytes, it.total_blob_count,
                            it.garbage_blob_bytes};
    take(state, &file);
  }
}

}  // extern "C"
