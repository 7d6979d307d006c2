//! Any bytes as one line of text, and back.

use std::fmt::Write as _;

/// Text that stays on one line and cannot steer a terminal.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let escape_all = |text: &mut String, bytes: &[u8]| {
        let _ = write!(text, "{}", bytes.escape_ascii());
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || character == '\\' {
                escape_all(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(character);
            }
        }
        escape_all(&mut text, chunk.invalid());
    }
    text
}

/// What [`escape`] was given.
pub fn unescape(text: &[u8]) -> Result<Vec<u8>, &'static str> {
    const BAD: &str = r"a backslash must begin \\, \t, \n, \r or \xNN";
    let (mut bytes, mut rest) = (Vec::with_capacity(text.len()), text);
    loop {
        let (byte, after) = match rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', after @ ..] => (b'\\', after),
            [b'\\', b't', after @ ..] => (b'\t', after),
            [b'\\', b'n', after @ ..] => (b'\n', after),
            [b'\\', b'r', after @ ..] => (b'\r', after),
            [b'\\', b'x', high, low, after @ ..] => {
                (hex::decode([*high, *low]).map_err(|_| BAD)?[0], after)
            }
            [b'\\', ..] => return Err(BAD),
            [byte, after @ ..] => (*byte, after),
        };
        bytes.push(byte);
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_not_plain_text_is_escaped() {
        assert_eq!(escape("naïve \"text\"".as_bytes()), "naïve \"text\"");
        assert_eq!(escape(b"a\tb\n\\\x1b[0m\xff\xc2\x9b"), r"a\tb\n\\\x1b[0m\xff\xc2\x9b");
    }

    #[test]
    fn whatever_is_printed_reads_back() {
        let (mut rng, alphabet) =
            (fastrand::Rng::with_seed(1), b"\\xnt0f\0\t\n\r\x7f\xc2\x9b\xff'\"");
        for _ in 0..10_000 {
            let bytes: Vec<u8> =
                (0..rng.usize(..8)).map(|_| *rng.choice(alphabet).unwrap()).collect();
            assert_eq!(unescape(escape(&bytes).as_bytes()).unwrap(), bytes);
        }
    }
}
