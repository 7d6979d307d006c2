// A memtable for one writer and bytewise keys. Declared for Rust in ffi.rs.
//
// RocksDB's skip list keeps each link beside its entry, so with values of a kilobyte nearly every
// step of a search misses the processor's caches. Here the nodes lie together, apart from the
// entries, and carry the first 16 bytes of the key: most steps touch no entry at all.
//
// Readers take no lock. A node is filled before a release store links it, and is never unlinked.

#include <rocksdb/memtablerep.h>
#include <rocksdb/options.h>

#include <endian.h>

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstring>
#include <random>
#include <utility>

#include "db/lookup_key.h"
#include "inner.h"
#include "memory/arena.h"
#include "util/coding.h"

using namespace rocksdb;

namespace {

constexpr int kMostLevels = 12;
// Nodes are cut from chunks, which start small since there may be a thousand memtables.
constexpr size_t kFirstChunkBytes = 256, kMostChunkBytes = 4096;
constexpr size_t kMostPrefetchedBytes = 1280;
// The sequence number and type that end an internal key.
constexpr size_t kSuffixBytes = 8;

// Keys whose prefixes differ are ordered as those are.
using Prefix = std::pair<uint64_t, uint64_t>;

struct Key {
  explicit Key(const Slice& internal_key) : internal(internal_key) {
    uint64_t words[2] = {0, 0};
    const size_t size = internal.size() - std::min(internal.size(), kSuffixBytes);
    std::memcpy(words, internal.data(), std::min(size, sizeof words));
    prefix = {be64toh(words[0]), be64toh(words[1])};
  }

  Slice internal;
  Prefix prefix;
};

// One link for each of its levels follows it in memory.
struct Node {
  using Link = std::atomic<Node*>;

  Link& LinkAt(int level) { return reinterpret_cast<Link*>(this + 1)[level]; }
  Node* Next(int level = 0) { return LinkAt(level).load(std::memory_order_acquire); }

  Prefix prefix;
  const char* entry;
};

class PrefixSkipList final : public MemTableRep {
 public:
  PrefixSkipList(const KeyComparator& compare, Allocator* allocator)
      : MemTableRep(allocator), compare_(compare) {
    // Apart, so that an empty memtable fits in its arena's first block.
    head_ = Place(allocator->AllocateAligned(NodeBytes(kMostLevels)), kMostLevels, {}, nullptr);
    std::fill_n(path_, kMostLevels, head_);
  }

  void Insert(KeyHandle handle) override {
    const char* entry = static_cast<const char*>(handle);
    const Key key(compare_.decode_key(entry));
    // Ascending keys follow the last one, and need no search.
    if (!(path_[0] != head_ && IsBefore(path_[0], key) && !IsBefore(path_[0]->Next(), key))) {
      Search(key, path_);
    }
    const int levels = std::min(1 + std::countr_zero(random_()) / 2, kMostLevels);
    Node* node = Place(TakeBytes(NodeBytes(levels)), levels, key.prefix, entry);
    for (int level = 0; level < levels; ++level) {
      node->LinkAt(level).store(path_[level]->Next(level), std::memory_order_relaxed);
      path_[level]->LinkAt(level).store(node, std::memory_order_release);
      path_[level] = node;
    }
    // Relaxed: a search that starts too low is only slower.
    if (levels > Levels()) levels_.store(levels, std::memory_order_relaxed);
  }

  bool Contains(const char* entry) const override {
    const Node* node = Search(Key(compare_.decode_key(entry))).second;
    return node != nullptr && compare_(node->entry, entry) == 0;
  }

  // RocksDB's default leaks its iterator.
  void Get(const LookupKey& key, void* state, bool (*visit)(void*, const char*)) override {
    Node* node = Search(Key(key.internal_key())).second;
    while (node != nullptr && visit(state, node->entry)) node = node->Next();
  }

  // All of it comes from the memtable's arena, which counts it.
  size_t ApproximateMemoryUsage() override { return 0; }

  Iterator* GetIterator(Arena* arena) override {
    if (arena == nullptr) return new Cursor(*this);
    return new (static_cast<Allocator*>(arena)->AllocateAligned(sizeof(Cursor))) Cursor(*this);
  }

 private:
  class Cursor final : public Iterator {
   public:
    explicit Cursor(const PrefixSkipList& list) : list_(list) {}

    bool Valid() const override { return node_ != nullptr; }
    const char* key() const override { return node_->entry; }

    void Next() override {
      node_ = node_->Next();
      if (Node* next = node_ ? node_->Next() : nullptr) {
        __builtin_prefetch(next->Next());
        // The next entry is probably as long as this one, which has been fetched.
        const Slice key = GetLengthPrefixedSlice(node_->entry);
        const size_t bytes = key.size() + GetLengthPrefixedSlice(key.data() + key.size()).size();
        for (size_t at = 0; at < std::min(bytes + 64, kMostPrefetchedBytes); at += 64) {
          __builtin_prefetch(next->entry + at);
        }
      }
    }

    void Prev() override { MoveTo(list_.Search(Target({}, key())).first); }

    void Seek(const Slice& internal, const char* encoded) override {
      node_ = list_.Search(Target(internal, encoded)).second;
    }

    void SeekForPrev(const Slice& internal, const char* encoded) override {
      const Key key = Target(internal, encoded);
      const auto [before, next] = list_.Search(key);
      MoveTo(next != nullptr && list_.compare_(next->entry, key.internal) == 0 ? next : before);
    }

    void SeekToFirst() override { node_ = list_.head_->Next(); }

    void SeekToLast() override {
      Node* node = list_.head_;
      for (int level = list_.Levels() - 1; level >= 0; --level) {
        while (Node* next = node->Next(level)) node = next;
      }
      MoveTo(node);
    }

   private:
    Key Target(const Slice& internal, const char* encoded) const {
      return Key(encoded ? list_.compare_.decode_key(encoded) : internal);
    }

    void MoveTo(Node* node) { node_ = node == list_.head_ ? nullptr : node; }

    const PrefixSkipList& list_;
    Node* node_ = nullptr;
  };

  static size_t NodeBytes(int levels) { return sizeof(Node) + levels * sizeof(Node::Link); }

  static Node* Place(char* bytes, int levels, Prefix prefix, const char* entry) {
    Node* node = new (bytes) Node{prefix, entry};
    for (int level = 0; level < levels; ++level) new (&node->LinkAt(level)) Node::Link(nullptr);
    return node;
  }

  char* TakeBytes(size_t bytes) {
    if (chunk_left_ < bytes) {
      chunk_ = allocator_->AllocateAligned(next_chunk_);
      chunk_left_ = std::exchange(next_chunk_, std::min(2 * next_chunk_, kMostChunkBytes));
    }
    chunk_left_ -= bytes;
    return chunk_ + chunk_left_;
  }

  int Levels() const { return levels_.load(std::memory_order_relaxed); }

  bool IsBefore(const Node* node, const Key& key) const {
    if (node == nullptr) return false;
    if (node->prefix != key.prefix) return node->prefix < key.prefix;
    return compare_(node->entry, key.internal) < 0;
  }

  // The last node before `key`, and the one that followed it then: the writer may have put another
  // between them since. `path` gets the last before it on each level.
  std::pair<Node*, Node*> Search(const Key& key, Node** path = nullptr) const {
    Node *node = head_, *next = nullptr;
    for (int level = Levels() - 1; level >= 0; --level) {
      const Node* known_later = next;
      for (; (next = node->Next(level)) != known_later; node = next) {
        // Where the search goes if `next` is too far, fetched while `next` itself is.
        if (level > 0) __builtin_prefetch(node->Next(level - 1));
        if (!IsBefore(next, key)) break;
      }
      if (path != nullptr) path[level] = node;
    }
    return {node, next};
  }

  const KeyComparator& compare_;
  Node* head_;
  std::atomic<int> levels_{1};

  // The writer's own. On each level, `path_` has the last node up to the newest.
  alignas(64) Node* path_[kMostLevels];
  char* chunk_ = nullptr;
  size_t chunk_left_ = 0, next_chunk_ = kFirstChunkBytes;
  std::minstd_rand random_;
};

// It keeps the name of RocksDB's own, so that the OPTIONS file suits stock RocksDB.
class Factory final : public SkipListFactory {
 public:
  using SkipListFactory::CreateMemTableRep;
  MemTableRep* CreateMemTableRep(const MemTableRep::KeyComparator& compare, Allocator* allocator,
                                 const SliceTransform*, Logger*) override {
    return new PrefixSkipList(compare, allocator);
  }

  bool IsInsertConcurrentlySupported() const override { return false; }
  bool CanHandleDuplicatedKey() const override { return false; }
};

}  // namespace

extern "C" void tierkv_use_prefix_memtable(void* options) noexcept {
  Inner<Options>(options).memtable_factory = std::make_shared<Factory>();
}
