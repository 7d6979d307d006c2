//! A YCSB driver and benchmarks for tierkv.
