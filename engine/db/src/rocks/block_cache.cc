// RocksDB's block cache, in two parts. Declared for Rust in ffi.rs.
//
// Indexes and filters have one. Data blocks are in the page cache already, so theirs is usually
// shut, and each then gets a loose handle of its own that frees it on release.

#include <rocksdb/advanced_cache.h>
#include <rocksdb/options.h>
#include <rocksdb/table.h>

#include <algorithm>
#include <atomic>
#include <bit>

#include "table/block_based/block.h"
#include "inner.h"

using namespace rocksdb;

namespace {

// A clock cache cannot outgrow the address space that it reserves for its first capacity, about a
// seventh of it. Its shards are counted for the size that it will really have.
std::shared_ptr<Cache> MakeCache(size_t usual_bytes, size_t most_bytes) {
  constexpr size_t kShardBytes = 32 << 20;
  HyperClockCacheOptions options(most_bytes);
  options.num_shard_bits = std::clamp<int>(std::bit_width(usual_bytes / kShardBytes) - 1, 0, 6);
  std::shared_ptr<Cache> cache = options.MakeSharedCache();
  cache->SetCapacity(usual_bytes);
  return cache;
}

class SplitCache final : public CacheWrapper {
 public:
  SplitCache(size_t budget, size_t most_budget)
      : CacheWrapper(MakeCache(budget / 4, most_budget / 4)), data_(MakeCache(budget, most_budget)) {}

  const char* Name() const override { return "TierkvBlockCache"; }

  // A clock cache evicts only as it inserts, which may not be soon.
  void SetDataCapacity(size_t bytes) {
    keeps_data_.store(bytes > 0, std::memory_order_relaxed);
    if (bytes > 0) data_->SetCapacity(bytes);
    if (data_->GetUsage() > bytes + bytes / 8 && data_->GetOccupancyCount() > 0) {
      data_->EraseUnRefEntries();
    }
  }

  size_t DataUsage() const { return data_->GetOccupancyCount() > 0 ? data_->GetUsage() : 0; }

  Status Insert(const Slice& key, ObjectPtr value, const CacheItemHelper* helper, size_t charge,
                Handle** handle, Priority priority, const Slice& compressed,
                CompressionType type) override {
    if (!IsData(helper)) {
      return target_->Insert(key, value, helper, charge, handle, priority, compressed, type);
    }
    if (KeepsData()) {
      Status status = data_->Insert(key, value, helper, charge, handle, priority, compressed, type);
      if (status.ok() && handle != nullptr) *handle = Tag(*handle, kData);
      return status;
    }
    Handle* loose = Tag(new Loose{value, helper, charge}, kLoose);
    if (handle != nullptr) {
      *handle = loose;
    } else {
      Release(loose, false);
    }
    return Status::OK();
  }

  Handle* Lookup(const Slice& key, const CacheItemHelper* helper, CreateContext* context,
                 Priority priority, Statistics* stats) override {
    // A look-up with no helper is of a deleted table's block, which may be in either part.
    if (!IsData(helper)) {
      Handle* found = target_->Lookup(key, helper, context, priority, stats);
      if (found != nullptr || helper != nullptr) return found;
    }
    if (!KeepsData()) return nullptr;
    Handle* found = data_->Lookup(key, helper, context, priority, stats);
    if (found != nullptr && helper != nullptr) Prefetch(*static_cast<Block*>(data_->Value(found)));
    return Tag(found, kData);
  }

  void StartAsyncLookup(AsyncLookupHandle& lookup) override { Cache::StartAsyncLookup(lookup); }
  void WaitAll(AsyncLookupHandle*, size_t) override {}

  bool Ref(Handle* handle) override {
    Loose* loose = AsLoose(handle);
    return loose ? ++loose->references > 0 : Part(handle).Ref(Untag(handle));
  }

  using CacheWrapper::Release;
  bool Release(Handle* handle, bool erase_if_last) override {
    Loose* loose = AsLoose(handle);
    if (!loose) return Part(handle).Release(Untag(handle), erase_if_last);
    if (--loose->references > 0) return false;
    if (loose->helper->del_cb) loose->helper->del_cb(loose->value, memory_allocator());
    delete loose;
    return true;
  }

  ObjectPtr Value(Handle* handle) override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->value : Part(handle).Value(Untag(handle));
  }

  using CacheWrapper::GetUsage;
  size_t GetUsage(Handle* handle) const override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->charge : Part(handle).GetUsage(Untag(handle));
  }

  size_t GetCharge(Handle* handle) const override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->charge : Part(handle).GetCharge(Untag(handle));
  }

  const CacheItemHelper* GetCacheItemHelper(Handle* handle) const override {
    Loose* loose = AsLoose(handle);
    return loose ? loose->helper : Part(handle).GetCacheItemHelper(Untag(handle));
  }

 private:
  struct Loose {
    ObjectPtr value;
    const CacheItemHelper* helper;
    size_t charge;
    std::atomic<int> references{1};
  };

  // Handles are aligned pointers, so their low bits are free to say whose they are.
  static constexpr uintptr_t kLoose = 1, kData = 2;

  static uintptr_t Bits(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }

  static Handle* Tag(void* pointer, uintptr_t tag) {
    return pointer ? reinterpret_cast<Handle*>(Bits(pointer) | tag) : nullptr;
  }

  static Handle* Untag(Handle* handle) {
    return reinterpret_cast<Handle*>(Bits(handle) & ~(kLoose | kData));
  }

  static Loose* AsLoose(Handle* handle) {
    return (Bits(handle) & kLoose) ? reinterpret_cast<Loose*>(Untag(handle)) : nullptr;
  }

  // Otherwise each entry is a miss that waits for the one before it.
  static void Prefetch(const Block& block) {
    const size_t size = std::min<size_t>(block.size(), 8 << 10);
    __builtin_prefetch(block.data() + block.size() - 1);
    for (size_t at = 0; at < size; at += 64) __builtin_prefetch(block.data() + at);
  }

  static bool IsData(const CacheItemHelper* helper) {
    return helper != nullptr && helper->role == CacheEntryRole::kDataBlock;
  }

  Cache& Part(Handle* handle) const { return (Bits(handle) & kData) ? *data_ : *target_; }

  // Relaxed: a block that is inserted after the part is shut goes at the next resize.
  bool KeepsData() const { return keeps_data_.load(std::memory_order_relaxed); }

  const std::shared_ptr<Cache> data_;
  std::atomic<bool> keeps_data_{false};
};

using Shared = std::shared_ptr<SplitCache>;

}  // namespace

extern "C" {

void* tierkv_block_cache_create(size_t budget, size_t most_budget) noexcept {
  return new Shared(std::make_shared<SplitCache>(budget, most_budget));
}

void tierkv_block_cache_destroy(void* cache) noexcept { delete static_cast<Shared*>(cache); }

void tierkv_block_cache_install(void* cache, void* options) noexcept {
  auto* table = Inner<Options>(options).table_factory->GetOptions<BlockBasedTableOptions>();
  table->block_cache = Inner<Shared>(cache);
}

void tierkv_block_cache_resize(void* cache, size_t metadata_bytes, size_t data_bytes) noexcept {
  Inner<Shared>(cache)->SetCapacity(metadata_bytes);
  Inner<Shared>(cache)->SetDataCapacity(data_bytes);
}

size_t tierkv_block_cache_metadata_bytes(void* cache) noexcept {
  return Inner<Shared>(cache)->GetUsage();
}

size_t tierkv_block_cache_data_bytes(void* cache) noexcept {
  return Inner<Shared>(cache)->DataUsage();
}

}  // extern "C"
