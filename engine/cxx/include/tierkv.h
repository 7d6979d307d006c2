// tierkv's file system for RocksDB 11.8.1.
//
// Include this in any one source file and link libtierkv_cxx.a. Then
//
//   rocksdb::Env::CreateFromUri(rocksdb::ConfigOptions(), "",
//                               "tierkv://?memory=1GiB&device=/mnt/a&device=/mnt/b",
//                               &options.env, &env_guard);
//
// or --fs_uri in RocksDB's tools, gives an Env that must outlive its databases. The URI takes the
// storage settings of `tierkv serve`, percent-encoded. `memory` covers the page cache and the log
// ring; memtables and the block cache are the program's to size.
#pragma once

// Makes tierkv:// URIs known to RocksDB's object registry. Calling it again does nothing.
extern "C" void tierkv_register(void);

namespace tierkv {
inline const bool kRegistered = (tierkv_register(), true);
}
