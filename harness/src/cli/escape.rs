//! Any bytes as one line of harmless text, and back.
//!
//! Printable UTF-8 stands as it is. `\\`, `\t`, `\n` and `\r` mean what they do in Rust, and
//! `\xNN` is any other byte, so nothing stored can break a line or steer a terminal.

use std::ffi::OsStr;
use std::fmt::{self, Display};

use anyhow::{Result, bail};

/// Displays bytes with escapes.
pub struct Escaped<'a>(pub &'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            let text = chunk.valid();
            let mut written = 0;
            for (start, special) in
                text.match_indices(|letter| letter == '\\' || is_unprintable(letter))
            {
                f.write_str(&text[written..start])?;
                written = start + special.len();
                write!(f, "{}", special.as_bytes().escape_ascii())?;
            }
            write!(f, "{}{}", &text[written..], chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// Control characters, and the two others that some programs take for line ends.
pub fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}')
}

/// How keys and values are written in arguments.
#[derive(clap::Args)]
pub struct Spelling {
    /// Read arguments as `scan` prints them: \t, \n, \r, \\ and \xNN stand for bytes
    #[arg(long, display_order = 800)]
    escaped: bool,
}

impl Spelling {
    pub fn bytes(&self, argument: &OsStr) -> Result<Vec<u8>> {
        let bytes = argument.as_encoded_bytes();
        if self.escaped {
            unescape(bytes)
        } else {
            Ok(bytes.to_vec())
        }
    }
}

fn unescape(mut rest: &[u8]) -> Result<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).unwrap_or(0) as u8;
    let mut bytes = Vec::new();
    loop {
        let (byte, length) = match rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b'x', high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (digit(high) << 4 | digit(low), 4)
            }
            [b'\\', ..] => bail!(
                r"the backslash after {} bytes of an argument starts none of \t, \n, \r, \\ and \xNN; write it as \\",
                bytes.len()
            ),
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_of_bytes_comes_back_from_printable_text() {
        for pair in 0..=u16::MAX {
            let bytes = [&pair.to_le_bytes()[..], "x41é\u{2028}".as_bytes()].concat();
            let text = Escaped(&bytes).to_string();
            assert!(!text.contains(is_unprintable), "{text:?}");
            assert_eq!(unescape(text.as_bytes()).unwrap(), bytes);
        }
        assert!(unescape(br"\x4").is_err());
    }
}
