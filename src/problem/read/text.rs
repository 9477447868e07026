//! Reading files as people save them, and the wording that messages share.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Error, Result};

/// The bytes of a file of at most `limit` bytes.
pub fn read_bytes(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let failed = |cause| Error::Input(format!("cannot read {}: {cause}", path.display()));
    let file = std::fs::File::open(path).map_err(failed)?;
    let stated = file.metadata().map_err(failed)?.len();
    let mut bytes = Vec::new();
    if stated <= limit as u64 {
        let mut start = file.take(limit as u64 + 1);
        if start.read_to_end(&mut bytes).map_err(failed)? <= limit {
            return Ok(bytes);
        }
    }
    Err(too_large(&path.display().to_string(), limit))
}

/// The error for a file of more than `limit` bytes.
pub fn too_large(origin: &str, limit: usize) -> Error {
    let mebibytes = limit >> 20;
    Error::Input(format!(
        "{origin} is too large: the limit is {mebibytes} MiB"
    ))
}

/// UTF-8 or UTF-16 as text whose lines end in `\n`. Bytes of neither become U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let unmarked = match bytes {
        [1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let encoding = Encoding::for_bom(bytes).map_or(unmarked, |(encoding, _)| encoding);
    let (text, _) = encoding.decode_with_bom_removal(bytes);
    // DOS programs end a file with Ctrl-Z.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    if text.contains('\r') {
        return text.replace("\r\n", "\n").replace('\r', "\n");
    }
    text.into()
}

/// The line and column, counted from 1, of the byte at `offset`.
pub fn position(text: &str, offset: usize) -> (usize, usize) {
    let before = text.get(..offset).unwrap_or(text);
    let line = before.rsplit('\n').next().unwrap_or_default();
    (before.matches('\n').count() + 1, line.chars().count() + 1)
}

/// `text` on one line, cut to a length that suits a message.
pub fn shortened(text: &str) -> String {
    const LONGEST: usize = 100;
    let mut short: String = text.chars().take(LONGEST).map(printable).collect();
    if text.chars().nth(LONGEST).is_some() {
        short.push('…');
    }
    short
}

/// A space in place of a control character, which a terminal would obey.
pub fn printable(c: char) -> char {
    if c.is_control() { ' ' } else { c }
}

/// The known name that `wrong` is likely a slip for.
fn closest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |name: &str| shortened(name.trim()).to_lowercase();
    let wrong = plain(wrong);
    let allowed = (wrong.chars().count() + 1) / 3;
    let scored = |name| (strsim::osa_distance(&wrong, &plain(name)), name);
    let (distance, name) = known.into_iter().take(2000).map(scored).min()?;
    // `x[1]` is no slip for `x[0]`.
    let letters = |name: &str| name.replace(|c: char| c.is_ascii_digit(), "0");
    let is_sibling = distance > 0 && letters(&wrong) == letters(&plain(name));
    (distance <= allowed && !is_sibling).then_some(name)
}

/// The remedy for an unknown name: the closest known one, or else a list of them.
pub fn suggestion<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 40;
    let known: Vec<&str> = known.into_iter().collect();
    if let Some(name) = closest(wrong, known.iter().copied()) {
        return format!("did you mean `{}`?", shortened(name));
    }
    let quoted = |name: &&str| format!("`{}`", shortened(name));
    let list: Vec<String> = known.iter().take(LISTED).map(quoted).collect();
    match known.len() {
        0 => "there are none".into(),
        1..=LISTED => format!("use one of {}", list.join(", ")),
        _ => format!("use one of {}, …", list.join(", ")),
    }
}
