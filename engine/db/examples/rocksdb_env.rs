//! A program on the `rocksdb` crate moves its existing database to tierkv's Env, and back:
//! `cargo run -p tierkv --example rocksdb_env`.

use rocksdb::{DB, Options};
use tierkv::fs::FsOptions;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let mut stock = Options::default();
    stock.create_if_missing(true);
    DB::open(&stock, dir.path())?.put("written by", "stock RocksDB")?;

    // These three lines are the whole change.
    let env = tierkv::Env::new(FsOptions::new().cache_size(256 << 20))?;
    let mut options = stock.clone();
    options.set_env(&env);

    let db = DB::open(&options, dir.path())?;
    assert_eq!(db.get("written by")?.as_deref(), Some(&b"stock RocksDB"[..]));
    db.put("written by", "tierkv")?;
    drop(db);
    println!("{:#?}", env.fs().stats().ring);

    // With no extra device, a closed database is a plain RocksDB directory again.
    let db = DB::open(&stock, dir.path())?;
    assert_eq!(db.get("written by")?.as_deref(), Some(&b"tierkv"[..]));
    Ok(())
}
