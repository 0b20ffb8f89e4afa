//! Reads names and TOML files that people wrote, with errors that say what to change.

#[cfg(feature = "compositor")]
pub(crate) mod printing;

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 8 << 20;
/// The typographic quotes, dashes and spaces that word processors and web pages substitute for ASCII ones.
const LOOKALIKES: &str = "‘’“”„–−\u{a0}\u{200b}\u{202f}\u{3000}\u{feff}";

/// The one of `choices` that prints as `text`, in any letter case.
pub(crate) fn one_of<T: Display>(
    what: &str,
    text: &str,
    choices: impl IntoIterator<Item = T> + Clone,
) -> Result<T, String> {
    choices.clone().into_iter().find(|choice| choice.to_string().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
        let names: Vec<String> = choices.into_iter().map(|choice| choice.to_string()).collect();
        format!("unknown {what} {text:?}; expected one of {}", names.join(", "))
    })
}

/// Reads a small text file in UTF-8 or UTF-16.
pub(crate) fn read(path: &Path) -> Result<String, String> {
    let fail = |cause: &dyn Display| format!("{}: {cause}", path.display());
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)).map_err(|e| fail(&e))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(fail(&format_args!("larger than the limit of {} MiB", MAX_FILE_BYTES >> 20)));
    }
    decode(&bytes).map_err(|cause| fail(&cause))
}

/// The text of a file in UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok().filter(|_| odd.is_empty()).ok_or("starts as UTF-16, but is not".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        // Each of our formats starts with ASCII, so UTF-16 can be recognised without a byte order mark too.
        [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).map(str::to_owned).map_err(|error| {
            let line = 1 + rest[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    if text.contains('\0') {
        return Err("holds zero bytes; save the file as UTF-8".to_owned());
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Reads TOML. An error names the line and column and, for an unknown key, the nearest known one.
pub(crate) fn from_toml<T: serde::de::DeserializeOwned>(source: &str) -> Result<T, String> {
    toml::from_str(source).map_err(|error| {
        // Serde words it as "unknown field `x`, expected one of `a`, `b`".
        let mut quoted = error.message().split('`').skip(1).step_by(2);
        let unknown = quoted.next().filter(|_| error.message().starts_with("unknown field"));
        let distance = |a: &str, b: &str| strsim::damerau_levenshtein(&a.to_lowercase(), b);
        let mut cause = match unknown.and_then(|key| Some((key, quoted.min_by_key(|known| distance(key, known))?))) {
            Some((key, nearest)) => {
                format!("unknown key `{}`; the nearest known key is `{nearest}`", key.escape_debug())
            }
            None => in_plain_words(error.message().trim()),
        };
        let offset = error.span().map_or(0, |span| span.start);
        let line = source.split('\n').nth(source.get(..offset).unwrap_or(source).matches('\n').count());
        let lookalike = line.unwrap_or_default().chars().find(|letter| LOOKALIKES.contains(*letter));
        if let Some(code) = lookalike.map(u32::from) {
            cause += &format!(
                "; the line has a U+{code:04X}, which is not the plain quote, dash or space that it looks like"
            );
        }
        locate(source, offset, &cause)
    })
}

/// Replaces the names of Rust's types in one of Serde's messages.
fn in_plain_words(message: &str) -> String {
    let Some((start, wanted)) = message.rsplit_once("expected ") else { return message.to_owned() };
    let wanted = match wanted {
        "u32" | "usize" => "a whole number, zero or more",
        "i32" => "a whole number",
        "f32" | "f64" => "a number",
        other => other,
    };
    format!("{start}expected {wanted}")
}

/// Puts the line and column of a byte offset before `cause`.
pub(crate) fn locate(source: &str, offset: usize, cause: &str) -> String {
    let before = source.get(..offset).unwrap_or(source);
    let column = before.chars().rev().take_while(|&letter| letter != '\n').count() + 1;
    format!("line {}, column {column}: {cause}", before.matches('\n').count() + 1)
}

/// A value that a file spells as a string, read through its `FromStr`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Named<T>(pub T);

impl<T: Display> serde::Serialize for Named<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de, T: std::str::FromStr<Err: Display>> serde::Deserialize<'de> for Named<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Named).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_do_not_change_the_text() {
        let wide = |unit: fn(u16) -> [u8; 2]| "\u{feff}é\r\nb".encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        for bytes in [wide(u16::to_le_bytes), wide(u16::to_be_bytes), "\u{feff}é\r\nb".into(), "é\rb".into()] {
            assert_eq!(decode(&bytes).unwrap(), "é\nb");
        }
        assert_eq!([b"a\0=\0", b"\0a\0="].map(|bytes| decode(bytes).unwrap()), ["a="; 2]);
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\ncaf\xe9").unwrap_err(), "line 2 is not UTF-8; save the file as UTF-8");
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert!(read(Path::new("/dev/zero")).unwrap_err().contains("limit of 8 MiB"));
    }
}
