//! Numbers as spreadsheets spell them.

/// What a cell shows of its file's decimal mark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mark {
    /// Nothing: it is a whole number.
    None,
    /// The mark is a point.
    Point,
    /// The mark is a comma.
    Comma,
    /// As in `1.234`, the point might group thousands. It is read as a decimal mark.
    DoubtfulPoint,
    /// As in `1,234`, the comma might group thousands. It is read as a decimal mark.
    DoubtfulComma,
}

/// The value of a trimmed cell. It may be infinite or NaN.
pub fn number(cell: &str) -> Option<(f64, Mark)> {
    if let Ok(value) = cell.parse() {
        let mark = match cell.contains('.') {
            false => Mark::None,
            true if cell.len() <= 8 && ungrouped(cell, '.').is_some() => Mark::DoubtfulPoint,
            true => Mark::Point,
        };
        return Some((value, mark));
    }
    if cell.contains(['−', '–']) {
        return number(&cell.replace(['−', '–'], "-"));
    }
    let (whole, fraction, mark) = match cell.rfind(['.', ',']) {
        Some(at) if cell[at..].starts_with('.') => (&cell[..at], &cell[at + 1..], Mark::Point),
        Some(at) => (&cell[..at], &cell[at + 1..], Mark::Comma),
        None => (cell, "", Mark::None),
    };
    if let Ok(value) = format!("{whole}.{fraction}").parse() {
        let doubtful = ungrouped(cell, ',').is_some();
        return Some((value, if doubtful { Mark::DoubtfulComma } else { mark }));
    }
    let separators = [',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '’'];
    if let Some(digits) = separators
        .iter()
        .find_map(|&separator| ungrouped(cell, separator))
    {
        return Some((digits.parse().ok()?, Mark::None));
    }
    let decimal = if mark == Mark::Point { '.' } else { ',' };
    let mut separators = separators
        .into_iter()
        .filter(|&separator| separator != decimal);
    let digits = separators.find_map(|separator| ungrouped(whole, separator))?;
    Some((format!("{digits}.{fraction}").parse().ok()?, mark))
}

/// `text` without `separator`, if that splits it into proper groups of thousands.
fn ungrouped(text: &str, separator: char) -> Option<String> {
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let (first, rest) = text.trim_start_matches(['-', '+']).split_once(separator)?;
    let leads = !first.starts_with('0') && (1..=3).contains(&first.len()) && is_digits(first);
    let proper = leads
        && rest
            .split(separator)
            .all(|group| group.len() == 3 && is_digits(group));
    proper.then(|| text.replace(separator, ""))
}

/// Whether a cell is what R, pandas, a spreadsheet or a person writes for a number that is not known.
pub fn is_missing(cell: &str) -> bool {
    const WORDS: [&str; 12] = [
        "na", "n/a", "n.a.", "<na>", "null", "none", "nil", "missing", "unknown", "?", ".", "—",
    ];
    let is_formula_error = cell.starts_with('#') && (cell.ends_with(['!', '?']) || cell == "#N/A");
    is_formula_error || WORDS.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether a row's label says that it sums up other rows.
pub fn names_a_total(label: &str) -> bool {
    const ENDINGS: [&str; 5] = ["total", "totals", "subtotal", "summe", "gesamtergebnis"];
    const LABELS: [&str; 6] = ["sum", "mean", "average", "all", "overall", "gesamt"];
    let label = label.trim_end_matches(':');
    let is_among =
        |words: &[&str], text: &str| words.iter().any(|it| text.eq_ignore_ascii_case(it));
    is_among(&LABELS, label) || is_among(&ENDINGS, label.rsplit([' ', '-']).next().unwrap_or(label))
}
