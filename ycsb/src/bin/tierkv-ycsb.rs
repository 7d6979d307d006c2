//! YCSB's core workloads against tierkv or stock RocksDB.

fn main() -> std::process::ExitCode {
    tierkv_ycsb::ycsb()
}
