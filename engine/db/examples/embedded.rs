//! The embedded database: `cargo run -p tierkv --example embedded`.

use tierkv::{Batch, Condition, Db, KeyRange, Options};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let db = Db::open(dir.path(), Options::new().memory(256 << 20))?;
    db.put("account/ann", "100")?;

    // Both writes or neither, and only if nobody has got there first.
    let mut transfer = Batch::new();
    transfer
        .require("account/bob", Condition::Absent)
        .put("account/ann", "70")
        .put("account/bob", "30")
        .sync(true);
    db.write(&transfer)?;

    for entry in db.scan(KeyRange::prefix("account/")) {
        let entry = entry?;
        println!("{} has {}", entry.key.escape_ascii(), entry.value.escape_ascii());
    }
    Ok(db.close()?)
}
