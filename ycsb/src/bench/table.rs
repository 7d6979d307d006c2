//! Results as a Markdown table whose columns also line up on a terminal.

use std::fmt;
use std::io::Write;

pub(super) struct Table {
    title: String,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(title: impl Into<String>, headings: &[&str]) -> Self {
        let headings = headings.iter().map(|&heading| heading.to_owned()).collect();
        Self { title: title.into(), rows: vec![headings] }
    }

    /// Cells that are left out at the end stay empty.
    pub fn row(&mut self, cells: &[&dyn fmt::Display]) {
        let mut row: Vec<_> = cells.iter().map(ToString::to_string).collect();
        row.resize(self.rows[0].len(), String::new());
        self.rows.push(row);
    }

    pub fn is_empty(&self) -> bool {
        self.rows.len() == 1
    }

    /// Leaves out the columns in which every cell is empty.
    pub fn trimmed(mut self) -> Self {
        for column in (1..self.rows[0].len()).rev() {
            if self.rows[1..].iter().all(|row| row[column].is_empty()) {
                self.rows.iter_mut().for_each(|row| drop(row.remove(column)));
            }
        }
        self
    }

    pub fn print(&self) -> anyhow::Result<()> {
        Ok(writeln!(std::io::stdout(), "{self}")?)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.rows.iter().map(move |row| row[column].chars().count());
        let widths: Vec<_> = (0..self.rows[0].len()).filter_map(|i| width(i).max()).collect();
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
        writeln!(f, "{}\n", self.title)?;
        for row in [&self.rows[0], &rule].into_iter().chain(&self.rows[1..]) {
            row.iter().zip(&widths).try_for_each(|(cell, &width)| write!(f, "| {cell:width$} "))?;
            writeln!(f, "|")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_characters() {
        let mut table = Table::new("Title", &["side", "×"]);
        table.row(&[&"a", &"2.5×"]);
        table.row(&[&12345]);
        let expected =
            "Title\n\n| side  | ×    |\n| ----- | ---- |\n| a     | 2.5× |\n| 12345 |      |\n";
        assert_eq!(table.to_string(), expected);
    }
}
