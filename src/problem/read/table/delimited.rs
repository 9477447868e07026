//! Delimited text: finds the separator, the header and the decimal mark.

use std::collections::HashSet;

use csv::StringRecord;

use super::cell::{Mark, is_missing, names_a_total, number};
use super::{Column, Contents, check_width, numbered};
use crate::problem::read::text::{position, shortened};

/// How many lines decide the layout.
const SAMPLE: usize = 60;
const NO_ROWS: &str = "there is no row of numbers; write a header row, then one row per point";

pub fn parse(text: &str) -> Result<Contents, String> {
    let tabbed;
    let (text, separator) = match separator(text) {
        Some(separator) => (text, separator),
        None => {
            let line = |line: &str| {
                let words = line.trim_start_matches('#').split_ascii_whitespace();
                words.collect::<Vec<_>>().join("\t") + "\n"
            };
            tabbed = text.lines().map(line).collect::<String>();
            (tabbed.as_str(), b'\t')
        }
    };
    let mut rows = Rows::new(text, separator);
    let mut sample = Vec::new();
    while sample.len() < SAMPLE && rows.advance()? {
        check_width(rows.width())?;
        sample.push(rows.cells().take(rows.width()).map(String::from).collect());
    }
    let (header, first_row) = layout(&sample).ok_or(NO_ROWS)?;
    let width = sample[first_row..].iter().map(Vec::len).max().unwrap_or(1);
    let headers = header.map_or_else(|| numbered(width), |row| sample[row].clone());
    let mut body = Body::new(headers);
    let mut rows = Rows::new(text, separator);
    for _ in 0..header.map_or(first_row, |row| row + 1) {
        rows.advance()?;
    }
    // In a single column an empty cell is a blank line, unless the whole file is double-spaced.
    let (mut gap, mut is_double_spaced) = (None, true);
    while rows.advance()? {
        is_double_spaced &= rows.follows_gap && !rows.follows_empty_cell;
        if gap.is_none() && (rows.follows_empty_cell || rows.follows_gap && body.rows > 0) {
            gap = Some(rows.line() - 1);
        }
        body.push(&rows)?;
    }
    let last = || text.trim_end().lines().count();
    let gap = gap
        .filter(|_| !is_double_spaced)
        .or(rows.follows_empty_cell.then(last));
    if let (Some(line), [column @ Ok(_)]) = (gap, &mut body.columns[..]) {
        *column = Err(format!(
            "line {line}: an empty cell is not a finite number; correct it or delete the row"
        ));
    }
    body.finish(separator)
}

/// The separator of most lines, or `None` for runs of spaces.
fn separator(text: &str) -> Option<u8> {
    let lines = text
        .lines()
        .map(str::trim_end)
        .filter(|line| !line.is_empty());
    let lines: Vec<&str> = lines.take(SAMPLE).collect();
    if let Some(&[separator]) = lines.first()?.strip_prefix("sep=").map(str::as_bytes)
        && separator.is_ascii_punctuation()
    {
        return Some(separator);
    }
    let has_digit = |line: &&str| line.contains(|c: char| c.is_ascii_digit());
    let data: Vec<&str> = lines.iter().copied().filter(has_digit).collect();
    let most = |test: &dyn Fn(&str) -> bool| {
        2 * data.iter().filter(|line| test(line)).count() > data.len()
    };
    if is_column_of_decimal_commas(&lines) {
        return Some(b';');
    }
    let is_common = |&mark: &u8| most(&|line| line.contains(char::from(mark)));
    let found = [b'\t', b';', b'|', b','].into_iter().find(is_common);
    found.or_else(|| (!most(&|line| line.trim().contains(' '))).then_some(b','))
}

/// Whether a header of one name stands above numbers such as `1,5`.
fn is_column_of_decimal_commas(lines: &[&str]) -> bool {
    let is_one_number = |line: &&str| {
        line.matches(',').count() < 2 && !line.contains([' ', '.']) && number(line).is_some()
    };
    let is_one_name = !lines[0].contains([',', '\t', ';']) && !is_one_number(&lines[0]);
    is_one_name && lines[1..].iter().all(is_one_number)
}

/// The header row, if there is one, and the first row of data. What comes before is a title.
fn layout(sample: &[Vec<String>]) -> Option<(Option<usize>, usize)> {
    let is_number = |cell: &String| number(cell).is_some();
    let widths = sample
        .iter()
        .filter(|row| row.iter().any(is_number))
        .map(Vec::len);
    let widths: Vec<usize> = widths.collect();
    let width = *widths
        .iter()
        .max_by_key(|&a| widths.iter().filter(|&b| a == b).count())?;
    let is_data =
        |row: &Vec<String>| is_number(&row[0]) || (row.len() >= width && row.iter().any(is_number));
    let first = sample.iter().position(is_data)?;
    // pandas names the columns of a plain array 0, 1, ...
    let names = sample[first]
        .strip_prefix(&[String::new()])
        .unwrap_or(&sample[first]);
    let next_has_decimals = sample
        .get(first + 1)
        .is_some_and(|row| row.iter().any(|cell| cell.contains('.')));
    if first == 0
        && names == numbered(names.len())
        && (sample[0][0].is_empty() || (width > 1 && next_has_decimals))
    {
        return Some((Some(0), 1));
    }
    let mut wide = (0..first).rev().filter(|&row| sample[row].len() >= width);
    // A row of units under the header repeats its cells, or puts them in brackets. A row of data may lack its numbers.
    let has_names = |&row: &usize| {
        let names: HashSet<&String> = sample[row].iter().collect();
        names.len() == sample[row].len()
            && !names
                .iter()
                .any(|name| name.starts_with(['[', '(', '-']) || is_missing(name))
    };
    let header = wide.clone().find(has_names).or(wide.next());
    // A header that is too short still counts, so that the rows under it are refused.
    let short = first.checked_sub(1).filter(|&row| sample[row].len() > 1);
    Some((header.or(short), first))
}

/// The rows that are not blank.
struct Rows<'a> {
    text: &'a str,
    reader: csv::Reader<&'a [u8]>,
    record: StringRecord,
    /// Whether a blank line, or a cell that is written out as empty, lies before this row.
    follows_gap: bool,
    follows_empty_cell: bool,
}

impl<'a> Rows<'a> {
    fn new(text: &'a str, separator: u8) -> Rows<'a> {
        let mut builder = csv::ReaderBuilder::new();
        builder
            .delimiter(separator)
            .has_headers(false)
            .flexible(true);
        Rows {
            text,
            reader: builder.from_reader(text.as_bytes()),
            record: StringRecord::new(),
            follows_gap: false,
            follows_empty_cell: false,
        }
    }

    fn advance(&mut self) -> Result<bool, String> {
        (self.follows_gap, self.follows_empty_cell) = (false, false);
        while self
            .reader
            .read_record(&mut self.record)
            .map_err(|cause| cause.to_string())?
        {
            self.follows_gap |= self.width() == 0 || self.rest().starts_with('\n');
            self.follows_empty_cell |= self.rest().starts_with("\"\"") && self.width() == 0;
            if self.width() > 0 && !self.record[0].starts_with("sep=") {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn cells(&self) -> impl Iterator<Item = &str> {
        self.record.iter().map(clean)
    }

    /// The number of cells up to the last that is not empty.
    fn width(&self) -> usize {
        let mut positions = (0..self.record.len()).rev();
        positions
            .find(|&k| !clean(&self.record[k]).is_empty())
            .map_or(0, |last| last + 1)
    }

    /// The text from this row on, with any blank lines before it.
    fn rest(&self) -> &'a str {
        let start = self.record.position().map_or(0, |it| it.byte() as usize);
        self.text.get(start..).unwrap_or_default()
    }

    fn line(&self) -> usize {
        let rest = self.rest().trim_start_matches('\n');
        position(self.text, self.text.len() - rest.len()).0
    }
}

/// A cell without its padding, and without quotes that follow a space.
fn clean(cell: &str) -> &str {
    match cell.as_bytes() {
        [b'+'..=b'9', .., b'0'..=b'9'] | [b'0'..=b'9'] => cell,
        _ => cell.trim_matches(|c: char| {
            c.is_whitespace() || matches!(c, '"' | '\u{feff}' | '\u{200b}')
        }),
    }
}

/// The columns read so far.
struct Body {
    headers: Vec<String>,
    columns: Vec<Column>,
    /// The columns with no fault yet.
    sound: Vec<usize>,
    /// Per column, where a point, and where a comma, might first have grouped thousands.
    doubts: Vec<[Option<String>; 2]>,
    has_point: bool,
    has_comma: bool,
    rows: usize,
}

impl Body {
    fn new(mut headers: Vec<String>) -> Body {
        // NumPy writes its header as a comment.
        headers[0] = headers[0].strip_prefix("# ").unwrap_or(&headers[0]).into();
        Body {
            columns: vec![Ok(Vec::new()); headers.len()],
            sound: (0..headers.len()).collect(),
            doubts: vec![[None, None]; headers.len()],
            headers,
            has_point: false,
            has_comma: false,
            rows: 0,
        }
    }

    fn push(&mut self, row: &Rows) -> Result<(), String> {
        let first = clean(&row.record[0]);
        let repeats_header =
            !first.starts_with(|c: char| c.is_ascii_digit()) && row.cells().eq(&self.headers);
        if repeats_header || first.starts_with("# ") {
            return Ok(());
        }
        if names_a_total(first) {
            return Err(format!("line {} is a row of totals; delete it", row.line()));
        }
        if row.width() > self.headers.len() {
            return Err(format!(
                "line {} has {} cells, but there are {} columns; name every column, and use \
                 semicolons between numbers with decimal commas",
                row.line(),
                row.width(),
                self.headers.len()
            ));
        }
        self.rows += 1;
        let mut line = None;
        let mut place = |cell: &str| {
            let line = line.get_or_insert_with(|| row.line());
            match cell {
                "" => format!("line {line}: an empty cell"),
                _ => format!("line {line}: `{}`", shortened(cell)),
            }
        };
        self.sound.retain(|&k| {
            let cell = row.record.get(k).map_or("", clean);
            let (Some((value, mark)), Ok(values)) = (
                number(cell).filter(|n| n.0.is_finite()),
                &mut self.columns[k],
            ) else {
                self.columns[k] = Err(format!(
                    "{} is not a finite number; correct it or delete the row",
                    place(cell)
                ));
                return false;
            };
            values.push(value);
            match mark {
                Mark::None => {}
                Mark::Point => self.has_point = true,
                Mark::Comma => self.has_comma = true,
                Mark::DoubtfulPoint | Mark::DoubtfulComma => {
                    let doubt = &mut self.doubts[k][usize::from(mark == Mark::DoubtfulComma)];
                    doubt.get_or_insert_with(|| place(cell));
                }
            }
            true
        });
        Ok(())
    }

    fn finish(mut self, separator: u8) -> Result<Contents, String> {
        if self.rows == 0 {
            return Err(NO_ROWS.into());
        }
        let comma_is_decimal =
            (self.has_comma || separator == b';' && self.headers.len() > 1) && !self.has_point;
        for &k in &self.sound {
            let [point, comma] = &self.doubts[k];
            let point = point.as_ref().filter(|_| self.has_comma || comma.is_some());
            if let Some(place) = point.or(comma.as_ref().filter(|_| !comma_is_decimal)) {
                self.columns[k] = Err(format!(
                    "{place} could be a decimal or have a thousands separator; save the numbers \
                     with one decimal mark and no thousands separators"
                ));
            }
        }
        for column in &mut self.columns {
            if let Some(total) = column.as_deref().ok().and_then(closing_total) {
                *column = Err(format!(
                    "the last row: {total} is the sum of the rows above it; delete it, or move it up if it is no total"
                ));
            }
        }
        let is_index = |name: &str| name.is_empty() || name.starts_with("Unnamed: ");
        while self.headers.len() > 1 && is_index(&self.headers[0]) {
            self.headers.remove(0);
            drop(self.columns.remove(0));
        }
        let Body {
            headers,
            columns,
            rows,
            ..
        } = self;
        Ok(Contents {
            headers,
            columns,
            rows,
        })
    }
}

/// The last value, if it stands out as the sum of several others.
fn closing_total(values: &[f64]) -> Option<f64> {
    let (&last, others) = values.split_last().filter(|it| it.1.len() >= 4)?;
    let is_sum = (others.iter().sum::<f64>() / last - 1.0).abs() < 1e-6;
    (is_sum && others.iter().all(|it| 2.0 * it.abs() < last.abs())).then_some(last)
}
