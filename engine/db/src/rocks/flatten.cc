// Rewrites a batch so that its range deletions do not overlap. Declared for Rust in ffi.rs.
//
// RocksDB cuts overlapping range deletions into pieces, and n of them can make n * n / 2 pieces. It
// flushes a memtable that has too many, but only between two batches.

#include <rocksdb/options.h>
#include <rocksdb/wal_filter.h>

#include <map>

#include "db/write_batch_internal.h"
#include "inner.h"

using namespace rocksdb;

namespace {

struct Operation {
  enum { kPut, kDelete, kDeleteRange } kind;
  uint32_t family;
  // The second is a value, or the end of a range.
  Slice key, second;
};

// Refuses the kinds of operation that tierkv does not write.
struct Reader final : WriteBatch::Handler {
  Status PutCF(uint32_t family, const Slice& key, const Slice& value) override {
    return Add({Operation::kPut, family, key, value});
  }
  Status DeleteCF(uint32_t family, const Slice& key) override {
    return Add({Operation::kDelete, family, key, {}});
  }
  Status DeleteRangeCF(uint32_t family, const Slice& start, const Slice& end) override {
    ++ranges;
    return start.compare(end) < 0 ? Add({Operation::kDeleteRange, family, start, end})
                                  : Status::NotSupported();
  }
  Status SingleDeleteCF(uint32_t, const Slice&) override { return Status::NotSupported(); }
  Status MergeCF(uint32_t, const Slice&, const Slice&) override { return Status::NotSupported(); }

  Status Add(Operation operation) {
    operations.push_back(operation);
    return Status::OK();
  }

  std::vector<Operation> operations;
  size_t ranges = 0;
};

// Ranges that neither overlap nor touch, as a map from start to end.
struct Union {
  bool Contains(std::string_view key) const {
    const auto after = ranges.upper_bound(key);
    return after != ranges.begin() && key < std::prev(after)->second;
  }

  void Add(std::string_view start, std::string_view end) {
    auto next = ranges.upper_bound(start);
    if (next != ranges.begin() && start <= std::prev(next)->second) start = (--next)->first;
    for (; next != ranges.end() && next->first <= end; next = ranges.erase(next)) {
      end = std::max(end, next->second);
    }
    ranges.emplace(start, end);
  }

  std::map<std::string_view, std::string_view> ranges;
};

// The result deletes the union of the ranges first, and then repeats each put and delete that no
// later range covered. It has as many operations as `batch`, so that it takes as many numbers.
bool Flatten(const WriteBatch& batch, size_t most_ranges, WriteBatch* flat) {
  if (batch.Count() <= most_ranges || !batch.HasDeleteRange()) return false;
  Reader reader;
  if (!batch.Iterate(&reader).ok() || reader.ranges <= most_ranges) return false;

  std::map<uint32_t, Union> deleted;
  std::vector<const Operation*> kept;
  const Operation* shortest = nullptr;
  for (auto it = reader.operations.rbegin(); it != reader.operations.rend(); ++it) {
    if (it->kind == Operation::kDeleteRange) {
      deleted[it->family].Add(it->key.ToStringView(), it->second.ToStringView());
      if (shortest == nullptr || it->key.size() < shortest->key.size()) shortest = &*it;
    } else if (!deleted[it->family].Contains(it->key.ToStringView())) {
      kept.push_back(&*it);
    }
  }

  size_t spare = batch.Count() - kept.size();
  for (const auto& [family, all] : deleted) spare -= all.ranges.size();
  bool ok = true;
  // These change nothing, since a range that follows covers their key.
  while (spare-- > 0) ok &= WriteBatchInternal::Delete(flat, shortest->family, shortest->key).ok();
  for (const auto& [family, all] : deleted) {
    for (const auto& [start, end] : all.ranges) {
      ok &= WriteBatchInternal::DeleteRange(flat, family, start, end).ok();
    }
  }
  for (auto it = kept.rbegin(); it != kept.rend(); ++it) {
    const auto& [kind, family, key, value] = **it;
    ok &= (kind == Operation::kPut ? WriteBatchInternal::Put(flat, family, key, value)
                                   : WriteBatchInternal::Delete(flat, family, key))
              .ok();
  }
  return ok;
}

class ReplayFilter final : public WalFilter {
 public:
  explicit ReplayFilter(size_t most_ranges) : most_ranges_(most_ranges) {}

  // The OPTIONS file gets this name, and must suit stock RocksDB.
  const char* Name() const override { return "nullptr"; }

  WalProcessingOption LogRecord(const WriteBatch& batch, WriteBatch* flat,
                                bool* changed) const override {
    *changed = Flatten(batch, most_ranges_, flat);
    return WalProcessingOption::kContinueProcessing;
  }

 private:
  const size_t most_ranges_;
};

}  // namespace

extern "C" {

void tierkv_flatten_ranges(void* batch, size_t most_ranges) noexcept {
  WriteBatch flat;
  if (Flatten(Inner<WriteBatch>(batch), most_ranges, &flat)) {
    Inner<WriteBatch>(batch) = std::move(flat);
  }
}

// RocksDB keeps a bare pointer, so one filter serves for ever, with the first limit that is given.
void tierkv_flatten_on_replay(void* options, size_t most_ranges) noexcept {
  static ReplayFilter* const filter = new ReplayFilter(most_ranges);
  Inner<Options>(options).wal_filter = filter;
}

}  // extern "C"
