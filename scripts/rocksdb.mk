# Compiles the RocksDB that librocksdb-sys ships into librocksdb.a, as a few large units.
# Its headers are then read a dozen times, not 343, and calls inside a unit can be inlined.
# build-rocksdb.sh runs it in a folder with links to that crate and to the compression libraries.

sources := $(filter-out util/build_version.cc,$(shell cat crate/rocksdb_lib_sources.txt))

# A source goes to the first unit that names it.
units := reads writes settings compaction api versions tables files transactions testing extras basics
reads := db/arena_wrapped_db_iter.cc db/db_iter.cc db/dbformat.cc db/memtable%.cc db/range_% \
	db/table_cache.cc db/version_set.cc table/block_based/block.cc table/block_fetcher.cc \
	table/block_based/block_based_table_iterator.cc table/block_based/block_based_table_reader.cc \
	table/get_context.cc table/iterator.cc table/merging_iterator.cc util/cleanable.cc \
	util/coding.cc util/comparator.cc util/status.cc
writes := db/db_impl/db_impl.cc db/db_impl/db_impl_write.cc db/column_family.cc db/log_writer.cc \
	db/write_%
transactions := utilities/transactions/% utilities/write_batch_with_index/%
settings := options/% db/db_info_dumper.cc db/event_helpers.cc db/experimental.cc db/repair.cc \
	db/internal_stats.cc db/external_% db/import_% db/compaction/compaction_service_job.cc \
	table/cuckoo/% table/plain/% table/sst_% table/external_table.cc trace_replay/% \
	env/env_chroot.cc env/env_encryption.cc env/fs_on_demand.cc env/fs_remap.cc env/mock_env.cc \
	env/file_system_tracer.cc table/block_based/block_based_table_factory.cc
compaction := db/compaction/% db/blob/% db/builder.cc db/flush_% table/compaction_%
api := db/c.cc
versions := db/%
tables := table/%
files := env/% file/% logging/% port/%
testing := test_util/% tools/% utilities/fault_injection_% utilities/cassandra/% \
	utilities/persistent_cache/% utilities/simulator_cache/% utilities/blob_db/% utilities/trace/%
extras := utilities/%
basics := %

# These set things up or are never called, so they are compiled quickly instead of well.
lightly_optimised := settings extras testing

# The same as the crate's own build, so that its classes have the layout that our C++ expects.
defines := -DNDEBUG -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION -DOS_LINUX -DROCKSDB_PLATFORM_POSIX \
	-DROCKSDB_LIB_IO_POSIX -DROCKSDB_SCHED_GETCPU_PRESENT -DROCKSDB_AUXV_GETAUXVAL_PRESENT \
	-DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT -DROCKSDB_IOURING_PRESENT \
	-DSNAPPY -DLZ4 -DZSTD -DZLIB -DBZIP2
# Nothing reads these counters. Those of `perf_context` stay, since they tell of dead entries.
defines += -DNIOSTATS_CONTEXT

# Without these, RocksDB checksums its log in software.
cpu_x86_64 := -msse4.2 -mpclmul -mpopcnt
cpu_aarch64 := -march=armv8-a+crc+aes+crypto

# The thread-locals that units share all start as zeros, so no use has to check for a constructor.
flags := -std=c++20 -w -fPIC -fno-semantic-interposition -fno-extern-tls-init \
	-ffunction-sections -fdata-sections \
	$(cpu_$(shell uname -m)) $(defines) -include cstdint -Ilz4 -Izstd -Izlib -Ibzip2 -Icrate -Icrate/snappy \
	-Icrate/rocksdb -Icrate/rocksdb/include -Icrate/rocksdb/third-party/gtest-1.8.1/fused-src

remaining := $(sources) ../build_version.cc
define take
members_$(1) := $$(filter $$($(1)),$$(remaining))
remaining := $$(filter-out $$($(1)),$$(remaining))
endef
$(foreach unit,$(units),$(eval $(call take,$(unit))))

librocksdb.a: $(units:%=%.o)
	@$(AR) crs $@.new $^ && mv $@.new $@ && rm $^

%.o:
	@printf '#include "%s"\n' $(members_$*) | \
		$(CXX) $(if $(filter $*,$(lightly_optimised)),-O1,-O2) $(flags) -x c++ -c - -o $@.new
	@mv $@.new $@
