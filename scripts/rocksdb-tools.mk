# Builds RocksDB's tools, from the sources that librocksdb-sys ships, against our static library.

rocksdb := $(shell cargo metadata --format-version 1 --locked | \
	grep -o '"manifest_path":"[^"]*/librocksdb-sys-[^"]*' | cut -d'"' -f4 | xargs -d'\n' dirname)/rocksdb
objects = $(patsubst %,target/rocksdb-tools/%.o,$(1))

db_stress := $(patsubst $(rocksdb)/%.cc,%,$(wildcard $(rocksdb)/db_stress_tool/*.cc)) test_util/testutil
db_bench := $(addprefix tools/,db_bench db_bench_tool tool_hooks simulated_hybrid_file_system) \
	test_util/testutil
ldb := $(addprefix tools/,ldb ldb_cmd ldb_tool) utilities/blob_db/blob_dump_tool \
	db_stress_tool/db_stress_compression_manager

# These must match the archive, or the two disagree about the layout of RocksDB's classes.
defines := -DNDEBUG -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX -DOS_LINUX -DHAVE_ALIGNED_NEW \
	-DHAVE_UINT128_EXTENSION
# The archive defines this function too, so the tools' own gets another name.
defines += -DGFLAGS=1 -DRocksDbIOUringEnable=UnusedIOUringEnable

target/debug/db_stress: $(call objects,$(db_stress)) target/debug/libtierkv_cxx.a
target/release/db_bench: $(call objects,$(db_bench)) target/release/libtierkv_cxx.a
target/release/ldb: $(call objects,$(ldb)) target/release/libtierkv_cxx.a
target/debug/db_stress target/release/db_bench target/release/ldb:
	@$(CXX) -o $@ $^ -lgflags -luring -lpthread -ldl -lm

$(call objects,db_stress_tool/db_stress tools/db_bench tools/ldb): \
	ours := -include engine/cxx/include/tierkv.h

target/rocksdb-tools/%.o: $(rocksdb)/%.cc
	@echo "Compiling $*.cc"
	@mkdir -p $(@D)
	@$(CXX) -std=c++20 -O1 -w $(defines) $(ours) -I$(rocksdb) -I$(rocksdb)/include \
		-I$(rocksdb)/third-party/gtest-1.8.1/fused-src -c $< -o $@
