#!/usr/bin/env python3
"""Runs RocksDB's db_stress on tierkv's file system, with options that vary by seed.

Each seed kills db_stress several times; every start verifies all keys against the values that
db_stress had been promised. The last start runs to its end, reopening the database on the way.
"""

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.parse
from pathlib import Path

Flags = dict[str, int | str]

KILLS_PER_SEED = 4
# db_stress prints this once it has opened and verified the database.
RUNNING = "Starting database operations"
PATIENCE_SECONDS = 600

ALWAYS: Flags = {
    "destroy_db_initially": 0,
    "progress_reports": 0,
    "verify_checksum": 1,
    "max_key": 20_000,
    "threads": 8,
    # Injected faults need a debug build of RocksDB.
    "read_fault_one_in": 0,
    "metadata_read_fault_one_in": 0,
    "metadata_write_fault_one_in": 0,
    # db_stress cannot verify recovery if it drops column families.
    "clear_column_family_one_in": 0,
    "readpercent": 35,
    "prefixpercent": 5,
    "iterpercent": 10,
    "writepercent": 44,
    "delpercent": 5,
    "delrangepercent": 1,
}

BY_SEED: dict[str, list[int | str]] = {
    "column_families": [1, 3, 6],
    "value_size_mult": [8, 32],
    "write_buffer_size": [64 << 10, 256 << 10, 1 << 20],
    "target_file_size_base": [64 << 10, 512 << 10],
    "max_bytes_for_level_base": [256 << 10, 2 << 20],
    "compaction_style": [0, 0, 1],
    "compression_type": ["none", "snappy", "lz4", "zstd"],
    "enable_blob_files": [0, 1],
    "min_blob_size": [16, 64],
    "enable_blob_garbage_collection": [0, 1],
    "file_checksum_impl": ["none", "crc32c"],
    "recycle_log_file_num": [0, 0, 2],
    "wal_compression": ["none", "none", "zstd"],
    "WAL_ttl_seconds": [0, 0, 5],
    "use_merge": [0, 0, 1],
    "use_txn": [0, 0, 0, 1],
}

BY_START: dict[str, list[int | str]] = {
    "cache_size": [1 << 10, 1 << 20],
    "cache_index_and_filter_blocks": [0, 1],
    "mmap_read": [0, 0, 1],
    "remote_compaction_worker_threads": [0, 0, 2],
    "open_files": [-1, 50],
    "subcompactions": [1, 3],
    "max_background_compactions": [1, 4],
    "use_multiget": [0, 1],
    "async_io": [0, 1],
    "adaptive_readahead": [0, 1],
    "readahead_size": [0, 16 << 10],
    "initial_auto_readahead_size": [0, 8 << 10],
    "max_auto_readahead_size": [0, 512 << 10],
    "compaction_readahead_size": [0, 1 << 20],
    "use_direct_reads": [0, 0, 1],
    "use_direct_io_for_flush_and_compaction": [0, 0, 1],
    "bytes_per_sync": [0, 64 << 10],
    "sync": [0, 0, 0, 1],
    "sync_wal_one_in": [0, 300],
    "lock_wal_one_in": [0, 10_000],
    "flush_one_in": [0, 3_000],
    "checkpoint_one_in": [0, 5_000, 20_000],
    "backup_one_in": [0, 10_000, 30_000],
    "ingest_external_file_one_in": [0, 2_000, 10_000],
    "compact_range_one_in": [0, 20_000],
    "compact_files_one_in": [0, 10_000],
    "acquire_snapshot_one_in": [0, 1_000],
    "snapshot_hold_ops": [1_000],
    "verify_checksum_one_in": [0, 20_000],
    "get_live_files_apis_one_in": [0, 5_000],
    "get_sorted_wal_files_one_in": [0, 5_000],
    "disable_file_deletions_one_in": [0, 10_000],
    "verify_iterator_with_expected_state_one_in": [0, 5],
    "sst_file_manager_bytes_per_sec": [0, 0, 50 << 20],
    "sst_file_manager_bytes_per_truncate": [0, 32 << 10],
    "max_manifest_file_size": [16 << 10, 1 << 30],
}


class Failed(Exception):
    """db_stress found a fault, or hung."""


def choose(table: dict[str, list[int | str]], rng: random.Random) -> Flags:
    return {name: rng.choice(values) for name, values in table.items()}


def reconcile(flags: Flags) -> Flags:
    """Drops the combinations that RocksDB refuses, or that its own crash test avoids."""
    if flags["mmap_read"]:
        flags |= {"use_direct_reads": 0, "use_direct_io_for_flush_and_compaction": 0}
    rivals = [
        "enable_blob_files",
        "enable_blob_garbage_collection",
        "mmap_read",
        "checkpoint_one_in",
    ]
    if any(flags[name] for name in rivals):
        flags |= {"remote_compaction_worker_threads": 0}
    if flags["recycle_log_file_num"]:
        # RocksDB may list a log that it has just decided to recycle, on any file system.
        flags |= {"backup_one_in": 0, "checkpoint_one_in": 0}
        flags |= {"get_sorted_wal_files_one_in": 0, "get_live_files_apis_one_in": 0}
    if flags["use_txn"]:
        flags |= {"delpercent": 6, "delrangepercent": 0, "ingest_external_file_one_in": 0}
        # db_stress opens a checkpoint as a plain database, which prepared transactions rule out.
        flags |= {"checkpoint_one_in": 0}
    return flags


def file_system_uri(seed: int, root: Path, rng: random.Random) -> str:
    """Every four seeds cover one device and four, with and without the tier."""
    settings = [
        # A fraction of the data, so that the cache evicts all the time.
        ("memory", rng.choice(["400KiB", "1MiB", "3MiB"])),
        ("ring_size", rng.choice(["32KiB", "256KiB"])),
        ("io", rng.choice(["auto", "auto", "sync"])),
        ("policy", rng.choice(["s3-fifo", "s3-fifo", "gclock", "clock", "lru", "lfu"])),
        ("write_mode", rng.choice(["write-back"] * 4 + ["write-through"])),
    ]
    if seed & 1:
        settings += [("device", str(root / f"device{number}")) for number in range(4)]
        settings += [("layout", rng.choice(["stripe", "rotate", "hash"])), ("stripe_size", "16KiB")]
    if seed & 2:
        settings += [("pmem", str(root / "tier")), ("pmem_size", "2MiB"), ("pmem_period", "50ms")]
        settings += [("pmem_assume_persistent", rng.choice(["true", "false"]))]
    return "tierkv://?" + urllib.parse.urlencode(settings, safe="/", quote_via=urllib.parse.quote)


def start(binary: Path, flags: Flags, root: Path, kill_after: float | None) -> None:
    """Runs db_stress to its end, or kills it `kill_after` seconds into its operations."""
    command = ["stdbuf", "-oL", str(binary)]
    command += [f"--{name}={value}" for name, value in flags.items()]
    output, errors = root / "stdout", root / "stderr"
    with output.open("w") as out, errors.open("w") as err:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
    try:
        deadline, is_armed = time.monotonic() + PATIENCE_SECONDS, False
        while process.poll() is None and time.monotonic() < deadline:
            if (
                kill_after is not None
                and not is_armed
                and RUNNING in output.read_text(errors="replace")
            ):
                deadline, is_armed = time.monotonic() + kill_after, True
            time.sleep(0.02)
        status = process.poll()
    finally:
        process.kill()
        process.wait()
    # db_stress reports some faults and carries on, so anything on its error stream counts.
    complaints = errors.read_text(errors="replace").strip()
    if complaints or (status is None) != is_armed or status not in (None, 0):
        outcome = "was still running" if status is None else f"ended with status {status}"
        raise Failed(f"{' '.join(command[2:])}\n{outcome}:\n{complaints[:4000]}")


def run_seed(binary: Path, seed: int, root: Path, seconds: float) -> None:
    rng = random.Random(seed)
    flags = ALWAYS | choose(BY_SEED, rng)
    flags |= {
        # The same at every start, since it decides which keys are never overwritten.
        "seed": seed,
        "db": str(root / "db"),
        "expected_values_dir": str(root / "expected"),
        "fs_uri": file_system_uri(seed, root, rng),
    }
    print(f"seed {seed}: {flags['fs_uri']}".replace(f"{root}/", ""), flush=True)

    def this_start(extra: Flags) -> Flags:
        return reconcile(flags | choose(BY_START, rng) | extra)

    for _ in range(KILLS_PER_SEED):
        endless = this_start({"reopen": 0, "ops_per_thread": 1 << 30})
        start(binary, endless, root, rng.uniform(0.2, 1.8) * seconds / (KILLS_PER_SEED + 1))
    start(binary, this_start({"reopen": 3, "ops_per_thread": 100 + int(seconds * 100)}), root, None)
    if not (root / "db" / "TIERKV").exists():
        raise Failed("db_stress did not run on tierkv's file system")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="db_stress, linked with libtierkv_cxx.a")
    parser.add_argument("--seconds", type=float, default=300, help="start no seed after this long")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--dir", type=Path, help="where the databases go [default: the temporary folder]"
    )
    arguments = parser.parse_args()

    began, seed = time.monotonic(), arguments.seed
    while seed == arguments.seed or time.monotonic() - began < arguments.seconds:
        root = Path(tempfile.mkdtemp(prefix="tierkv-stress-", dir=arguments.dir))
        try:
            run_seed(arguments.binary, seed, root, min(arguments.seconds / 5, 40))
        except Failed as failure:
            print(f"seed {seed} failed; its files are in {root}\n{failure}", file=sys.stderr)
            return 1
        shutil.rmtree(root)
        seed += 1
    seeds, elapsed = seed - arguments.seed, time.monotonic() - began
    print(f"db_stress passed: {seeds} seeds, {seeds * KILLS_PER_SEED} kills, {elapsed:.0f} s")
    return 0


if __name__ == "__main__":
    sys.exit(main())
