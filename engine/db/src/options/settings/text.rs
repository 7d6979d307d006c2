//! Text files as people's editors save them.

use crate::base::error::{Error, Result};

/// Decodes UTF-8, UTF-16 or UTF-32, drops a byte-order mark, and ends every line with `\n`.
///
/// A legacy code page cannot be told for certain, so it is refused with the number of the line.
///
/// ```
/// assert_eq!(tierkv::settings::decode_text(b"\xff\xfea\0\r\0\n\0")?, "a\n");
/// # Ok::<(), tierkv::Error>(())
/// ```
#[doc(hidden)]
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    // Without a mark, the zeros around a first ASCII character give the encoding away.
    let (text, complete) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find('\0').or((!complete).then_some(text.len())) {
        None => Ok(text),
        Some(fault) => {
            let line = 1 + text[..fault].matches('\n').count();
            Err(Error::invalid(format!("line {line} is not valid text; save the file as UTF-8")))
        }
    }
}

/// The text before the first fault, and whether that is all of it.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (units, rest) = bytes.as_chunks();
    let text: String =
        char::decode_utf16(units.iter().copied().map(unit)).map_while(Result::ok).collect();
    let complete = rest.is_empty() && text.encode_utf16().count() == units.len();
    (text, complete)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> (String, bool) {
    let (units, rest) = bytes.as_chunks();
    let text: String = units.iter().copied().map(unit).map_while(char::from_u32).collect();
    let complete = rest.is_empty() && text.chars().count() == units.len();
    (text, complete)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "dir = \"données 🗄\"\nmemory = \"1G\"\n";

    #[test]
    fn every_encoding_and_line_ending_reads_the_same() {
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", CLEAN.replace('\n', ending));
                let saved: [Vec<u8>; 5] = [
                    text.bytes().collect(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                    text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
                ];
                saved.iter().for_each(|bytes| assert_eq!(decode_text(bytes).unwrap(), CLEAN));
            }
        }
        assert_eq!(decode_text(b"").unwrap(), "");
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        let error = decode_text(b"a = 1\r\ndir = donn\xe9es\r\n").unwrap_err();
        assert!(error.to_string().starts_with("line 2 "), "{error}");
    }
}
