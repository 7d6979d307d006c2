//! The results as Markdown tables.

use super::results::{Found, Lead, Results};
use super::rows::{Row, Setting};
use super::sides::{Product, Side};
use crate::bench::options::{MIB, show_size};
use crate::bench::reading::{Figure, Reading, Space};
use crate::bench::rounds::rounded;
use crate::bench::table::Table;

/// Every side of one row.
pub(super) fn of_row(results: &Results, row: Row, found: &Found) -> Table {
    let headings = [
        "side",
        "k/s",
        "p99, µs",
        "p99.9, µs",
        "peak RSS, MiB",
        "peak cgroup, MiB",
        "read, B/op",
        "written, B/op",
        "seconds",
    ];
    let mut table = Table::new(title(results, row, found), &headings);
    for (&side, rounds) in &found.sides {
        let killed = rounds.iter().filter(|round| round.is_none()).count();
        if killed > 0 {
            table.row(&[&side.title(), &format!("killed in {killed} of {}", rounds.len())]);
            continue;
        }
        let spread = |figure: Figure| cell(found.spread(side, figure));
        let peak = |bytes: Figure| {
            let most = found.spread(side, bytes).map(|bytes| bytes.max / MIB as f64);
            cell(most.filter(|&most| most > 0.0).map(rounded))
        };
        table.row(&[
            &side.title(),
            &spread(Reading::thousands),
            &spread(|one| one.tail.p99_us),
            &spread(|one| one.tail.p999_us),
            &peak(|one| one.peak_rss_bytes as f64),
            &peak(|one| one.peak_cgroup_bytes.unwrap_or(0) as f64),
            &spread(|one| one.per_operation(one.device_read_bytes as f64).round()),
            &spread(|one| one.per_operation(one.device_written_bytes as f64).round()),
            &spread(|one| one.seconds),
        ]);
    }
    table
}

/// The tables that sum up all rows, less those that would be empty.
pub(super) fn summary(results: &Results) -> Vec<Table> {
    let tables = [ratios(results), writes(results), scans(results)];
    tables.into_iter().filter(|table| !table.is_empty()).map(Table::trimmed).collect()
}

fn ratios(results: &Results) -> Table {
    let headings = [
        "row",
        "fastest stock mode",
        "tierkv over it",
        "p99",
        "p99.9",
        "tierkv, k/s",
        "over fjall",
        "over LMDB",
        "neither caching records",
        "fio's limit",
        "% of it",
    ];
    let heading = format!("tierkv over its peers: {}", results.conditions());
    let mut table = Table::new(heading, &headings);
    for (&row, found) in &results.rows {
        let judged = |lead: Option<Lead>| cell(lead.map(|lead| lead.judged()));
        let (stock, disk) = (found.over(Product::Stock), found.disk_limit(row));
        table.row(&[
            &title(results, row, found),
            &cell(stock.map(|lead| lead.peer.title())),
            &judged(stock),
            &cell(stock.map(|lead| lead.p99.times())),
            &cell(stock.map(|lead| lead.p999.times())),
            &cell(found.spread(Side::Tierkv, Reading::thousands)),
            &judged(found.over(Product::Fjall)),
            &judged(found.over(Product::Lmdb)),
            &judged(found.without_record_cache()),
            &cell(disk.map(|disk| format!("{} {}", disk.limit, disk.unit))),
            &cell(disk.map(|disk| disk.percent)),
        ]);
    }
    table
}

fn writes(results: &Results) -> Table {
    let headings =
        ["row", "side", "k/s", "written for a byte", "mean space for a live byte", "peak space"];
    let mut table = Table::new("Bytes on the disk for each byte of key and value", &headings);
    for (&row, found) in results.rows.iter().filter(|(row, _)| row.shape().setting.only_writes()) {
        let record = row.shape().record.bytes() as f64;
        for side in fastest_of_each(found) {
            let written =
                |one: &Reading| one.per_operation(one.device_written_bytes as f64) / record;
            let space = |bytes: fn(Space) -> u64| {
                let live = found.records as f64 * record;
                let space = found.spread(side, |one| one.space.map_or(0, bytes) as f64 / live);
                cell(space.filter(|_| row.shape().setting == Setting::Steady))
            };
            table.row(&[
                &title(results, row, found),
                &side.title(),
                &cell(found.spread(side, Reading::thousands)),
                &cell(found.spread(side, written)),
                &space(|space| space.mean_bytes),
                &space(|space| space.peak_bytes),
            ]);
        }
    }
    table
}

fn scans(results: &Results) -> Table {
    let headings = ["row", "side", "k/s", "k/s, whole run", "MiB written, whole run"];
    let mut table = Table::new("Scans from the first one on, warm-up included", &headings);
    for (&row, found) in results.rows.iter().filter(|(row, _)| row.shape().workload == 'e') {
        for side in fastest_of_each(found) {
            let whole = |figure: Figure| {
                cell(found.spread(side, |one| figure(one.whole_run.as_deref().unwrap_or(one))))
            };
            table.row(&[
                &row.title(),
                &side.title(),
                &cell(found.spread(side, Reading::thousands)),
                &whole(Reading::thousands),
                &whole(|run| run.device_written_bytes as f64 / MIB as f64),
            ]);
        }
    }
    table
}

/// tierkv on its defaults, and the fastest side of each other store.
fn fastest_of_each(found: &Found) -> impl Iterator<Item = Side> {
    let peers = [Product::Stock, Product::Fjall, Product::Lmdb];
    let peers = peers.map(|product| found.fastest(|side| side.product() == product));
    std::iter::once(found.fastest(|side| side == Side::Tierkv)).chain(peers).flatten()
}

/// Says so if a load was made larger than its row's name tells.
pub(super) fn title(results: &Results, row: Row, found: &Found) -> String {
    let shape = row.shape();
    if found.records <= shape.records(results.memory_bytes) {
        return row.title();
    }
    format!("{}, raised to {}", row.title(), show_size(found.records * shape.record.bytes()))
}

fn cell(content: Option<impl ToString>) -> String {
    content.map_or_else(String::new, |content| content.to_string())
}

#[cfg(test)]
mod tests {
    use super::super::results::tests::example;
    use super::*;

    #[test]
    fn a_killed_side_is_shown_as_killed() {
        let results = example();
        let table = of_row(&results, Row::DiskC, &results.rows[&Row::DiskC]);
        assert!(table.to_string().contains("killed in 1 of 3"));
    }

    #[test]
    fn the_summary_has_only_the_tables_and_columns_that_were_measured() {
        let [table] = &summary(&example())[..] else { panic!("expected one table") };
        let text = table.to_string();
        assert!(text.contains("over fjall") && !text.contains("LMDB") && !text.contains("fio"));
    }

    #[test]
    fn writes_and_space_are_over_the_bytes_of_keys_and_values() {
        let record = Row::Overwrite.shape().record.bytes();
        let reading = Reading {
            operations: 500,
            seconds: 1.0,
            device_written_bytes: 1250 * record,
            space: Some(Space { mean_bytes: 130 * record, peak_bytes: 170 * record }),
            ..Reading::default()
        };
        let sides = [(Side::Tierkv, vec![Some(reading)])].into();
        let rows = [(Row::Overwrite, Found { records: 100, sides, fio: Vec::new() })].into();
        let text = writes(&Results { rows, ..example() }).to_string().replace(' ', "");
        assert!(text.contains("|tierkv|0.50|2.50|1.30|1.70|"), "{text}");
    }
}
