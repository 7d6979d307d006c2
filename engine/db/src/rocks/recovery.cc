// Has Rust decide when writes resume after a full disk. Declared for Rust in ffi.rs.
//
// RocksDB looks every five seconds for room for a whole memtable, which a small disk may never have.
// Its recovery has to stay on all the same: without it, any flush makes the error fatal. So its
// manager of files gets a file system that answers as Rust says, and a clock that makes it ask sooner.

#include <rocksdb/options.h>
#include <rocksdb/system_clock.h>

#include "file/sst_file_manager_impl.h"
#include "inner.h"

using namespace rocksdb;

namespace {

struct RecoveryCallbacks {
  const void* state;
  bool (*may_resume)(const void* state);
  void (*release)(const void* state);
};

class Gate final : public FileSystemWrapper {
 public:
  Gate(const std::shared_ptr<FileSystem>& target, RecoveryCallbacks callbacks)
      : FileSystemWrapper(target), callbacks_(callbacks) {}
  ~Gate() override { callbacks_.release(callbacks_.state); }

  const char* Name() const override { return "TierkvGate"; }

  IOStatus GetFreeSpace(const std::string&, const IOOptions&, uint64_t* bytes,
                        IODebugContext*) override {
    *bytes = callbacks_.may_resume(callbacks_.state) ? UINT64_MAX : 0;
    return IOStatus::OK();
  }

 private:
  const RecoveryCallbacks callbacks_;
};

// The manager sleeps until five seconds after this time, by the real clock.
class LateClock final : public SystemClockWrapper {
 public:
  LateClock() : SystemClockWrapper(SystemClock::Default()) {}

  const char* Name() const override { return "TierkvLateClock"; }
  uint64_t NowMicros() override { return target_->NowMicros() - 4'750'000; }
};

}  // namespace

// The options have their Env already.
extern "C" void tierkv_gate_recovery(void* options, RecoveryCallbacks callbacks) noexcept {
  Options& target = Inner<Options>(options);
  const auto gate = std::make_shared<Gate>(target.env->GetFileSystem(), callbacks);
  // As RocksDB's default has it, files are deleted at once.
  target.sst_file_manager =
      std::make_shared<SstFileManagerImpl>(std::make_shared<LateClock>(), gate, nullptr, 0, 0.25, 0);
}
