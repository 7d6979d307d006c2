# Builds RocksDB's db_stress, from the sources that librocksdb-sys ships, against our static library.

rocksdb := $(shell cargo metadata --format-version 1 --locked | \
	grep -o '"manifest_path":"[^"]*/librocksdb-sys-[^"]*' | cut -d'"' -f4 | xargs -d'\n' dirname)/rocksdb
sources := $(wildcard $(rocksdb)/db_stress_tool/*.cc) $(rocksdb)/test_util/testutil.cc
objects := $(sources:$(rocksdb)/%.cc=target/db-stress/%.o)

# These must match the archive, or the two disagree about the layout of RocksDB's classes.
defines := -DNDEBUG -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX -DOS_LINUX -DHAVE_ALIGNED_NEW \
	-DHAVE_UINT128_EXTENSION
# The archive defines this function too, so db_stress's own gets another name.
defines += -DGFLAGS=1 -DRocksDbIOUringEnable=UnusedIOUringEnable

target/debug/db_stress: $(objects) target/debug/libtierkv_cxx.a
	@$(CXX) -o $@ $^ -lgflags -luring -lpthread -ldl -lm

target/db-stress/db_stress_tool/db_stress.o: ours := -include engine/cxx/include/tierkv.h

target/db-stress/%.o: $(rocksdb)/%.cc
	@echo "Compiling $*.cc"
	@mkdir -p $(@D)
	@$(CXX) -std=c++20 -O1 -w $(defines) $(ours) -I$(rocksdb) -I$(rocksdb)/include \
		-I$(rocksdb)/third-party/gtest-1.8.1/fused-src -c $< -o $@
