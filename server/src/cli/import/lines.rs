//! Reads lines of bounded length, which may end in LF, CRLF or CR.

use std::io::{BufRead, BufReader};

use anyhow::{Context, Result, ensure};

use super::decoding::{BUFFER_BYTES, Input};

pub struct Lines {
    input: BufReader<Input>,
    /// The last line, with its end.
    line: Vec<u8>,
    number: u64,
    max_bytes: usize,
}

impl Lines {
    pub fn new(input: Input, max_bytes: usize) -> Self {
        Self {
            input: BufReader::with_capacity(BUFFER_BYTES, input),
            line: Vec::new(),
            number: 0,
            max_bytes,
        }
    }

    /// Reads the next line, and says whether there was one.
    pub fn advance(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = self
                .input
                .fill_buf()
                .with_context(|| format!("cannot read line {}", self.number))?;
            if self.line.ends_with(b"\r") {
                if buffer.starts_with(b"\n") {
                    self.line.push(b'\n');
                    self.input.consume(1);
                }
                return Ok(true);
            }
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let count = memchr::memchr2(b'\n', b'\r', buffer).map_or(buffer.len(), |end| end + 1);
            self.line.extend_from_slice(&buffer[..count]);
            self.input.consume(count);
            let (number, most) = (self.number, self.max_bytes);
            ensure!(
                self.line.len() <= most,
                "line {number}: it is longer than {most} bytes (--max-row)"
            );
            if self.line.ends_with(b"\n") {
                return Ok(true);
            }
        }
    }

    /// Like [`advance`](Self::advance), but passes over blank lines.
    pub fn advance_to_text(&mut self) -> Result<bool> {
        while self.advance()? {
            if !self.line.trim_ascii().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The line, and its end.
    pub fn split(&self) -> (&[u8], &[u8]) {
        let end =
            self.line.iter().rev().take(2).take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
        self.line.split_at(self.line.len() - end)
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn max_bytes(&self) -> usize {
        self.max_bytes
    }
}
