//! Turns a file in any encoding into UTF-8 as it is read.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Result, bail};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub const BUFFER_BYTES: usize = 64 << 10;

/// Stands in for what cannot be decoded. It is never UTF-8, so its row is refused by its line.
const FAULT: u8 = 0xff;

pub type Input = Box<dyn Read + Send>;

/// Drops a byte-order mark, which also overrides `encoding`. UTF-8 passes through unchecked.
/// Also says whether the bytes are changed.
pub fn decode(input: Input, encoding: Option<&'static Encoding>) -> Result<(Input, bool)> {
    let (start, input) = peek(input, 4)?;
    let (encoding, mark) = match (Encoding::for_bom(&start), encoding, start.as_slice()) {
        (_, _, [0xff, 0xfe, 0, 0] | [0, 0, ..] | [_, 0, 0, 0]) => {
            bail!("it is UTF-32 or binary; save it as UTF-8")
        }
        (_, _, [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0]) => {
            bail!("it is a workbook or an archive; save the sheet as CSV")
        }
        (_, _, [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd]) => {
            bail!("it is compressed; decompress it into `tierkv import -`")
        }
        (Some(marked), ..) => marked,
        (None, Some(named), _) => (named, 0),
        // The zero beside a first ASCII character gives UTF-16 away.
        (None, None, [_, 0, ..]) => (UTF_16LE, 0),
        (None, None, [0, _, ..]) => (UTF_16BE, 0),
        (None, None, _) => (UTF_8, 0),
    };
    let mut input = input;
    input.read_exact(&mut [0; 3][..mark])?;
    if encoding == UTF_8 {
        return Ok((input, false));
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    let input = BufReader::with_capacity(BUFFER_BYTES, input);
    Ok((Box::new(Decoding { input, decoder, decoded: Cursor::default() }), true))
}

/// Up to `count` bytes from the start, and the input with those bytes still in it.
pub fn peek(mut input: Input, count: usize) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(count as u64).read_to_end(&mut start)?;
    // A terminal would have to be told twice that the input has ended.
    let rest: Input = if start.len() < count { Box::new(io::empty()) } else { input };
    Ok((start.clone(), Box::new(Cursor::new(start).chain(rest))))
}

struct Decoding {
    input: BufReader<Input>,
    /// `None` after the end.
    decoder: Option<Decoder>,
    decoded: Cursor<Vec<u8>>,
}

impl Read for Decoding {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty()
            && let Some(decoder) = &mut self.decoder
        {
            let (encoded, mut decoded) = (self.input.fill_buf()?, vec![0; BUFFER_BYTES]);
            let is_last = encoded.is_empty();
            let (outcome, read, written) =
                decoder.decode_to_utf8_without_replacement(encoded, &mut decoded, is_last);
            self.input.consume(read);
            decoded.truncate(written);
            let is_malformed = matches!(outcome, DecoderResult::Malformed(..));
            decoded.extend(is_malformed.then_some(FAULT));
            if is_last && !is_malformed {
                self.decoder = None;
            }
            self.decoded = Cursor::new(decoded);
        }
        self.decoded.read(buffer)
    }
}
