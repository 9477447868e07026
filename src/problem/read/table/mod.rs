//! Tables of numbers, from CSV files as spreadsheets and pandas write them, or from `.npy` files.

mod cell;
mod delimited;
mod npy;

use std::path::Path;

use super::text::{decode, read_bytes, shortened, suggestion};
use crate::{Error, Result};

const MAX_FILE_SIZE: usize = 1 << 30;
const MAX_COLUMNS: usize = 4096;

/// A column's finite numbers, or the place, value and remedy of its first fault.
type Column = std::result::Result<Vec<f64>, String>;

/// Named columns of one length. A column that is not numeric fails only when it is asked for.
#[derive(Debug, Clone)]
pub struct Table {
    origin: String,
    contents: Contents,
}

#[derive(Debug, Clone)]
struct Contents {
    headers: Vec<String>,
    columns: Vec<Column>,
    rows: usize,
}

impl Table {
    /// The table in a file. It has at least one row.
    pub fn read(path: impl AsRef<Path>) -> Result<Table> {
        let path = path.as_ref();
        Table::parse(
            &read_bytes(path, MAX_FILE_SIZE)?,
            &path.display().to_string(),
        )
    }

    /// The table in `bytes`. Messages call it `origin`.
    pub fn parse(bytes: &[u8], origin: &str) -> Result<Table> {
        let contents = if bytes.starts_with(npy::MAGIC) {
            npy::parse(bytes)
        } else if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            Err("this is a workbook or an archive; save the table as CSV or .npy".into())
        } else {
            delimited::parse(&decode(bytes))
        };
        let contents = contents.map_err(|why| Error::Input(format!("{origin}: {why}")))?;
        let origin = origin.into();
        Ok(Table { origin, contents })
    }

    /// The number of rows of data.
    pub fn rows(&self) -> usize {
        self.contents.rows
    }

    /// The columns' names, without a pandas index. With no header row they are `0`, `1`, ...
    pub fn headers(&self) -> &[String] {
        &self.contents.headers
    }

    /// The position of the column `name`. Letter case and spaces count only between look-alikes.
    pub fn position(&self, name: &str) -> Result<usize> {
        let headers = self.headers();
        let mut found: Vec<usize> = (0..headers.len()).filter(|&k| headers[k] == name).collect();
        if found.is_empty() {
            found.extend((0..headers.len()).filter(|&k| loose(&headers[k]) == loose(name)));
        }
        let shown = shortened(name);
        match found[..] {
            [position] => Ok(position),
            [] if headers == numbered(headers.len()) => Err(self.error(format!(
                "there is no column `{shown}`, as there is no header row; add one"
            ))),
            [] => {
                let remedy = suggestion(name, headers.iter().map(String::as_str));
                Err(self.error(format!("there is no column `{shown}`; {remedy}")))
            }
            _ => Err(self.error(format!(
                "several columns are named `{shown}`; rename all but one"
            ))),
        }
    }

    /// The numbers in the column `name`.
    pub fn column(&self, name: &str) -> Result<Vec<f64>> {
        self.column_at(self.position(name)?).map(<[f64]>::to_vec)
    }

    /// The numbers in the column at `position`, counted from 0.
    pub fn column_at(&self, position: usize) -> Result<&[f64]> {
        match self.contents.columns.get(position) {
            Some(Ok(values)) => Ok(values),
            Some(Err(why)) => {
                let name = shortened(&self.headers()[position]);
                Err(self.error(format!("column `{name}`, {why}")))
            }
            None => {
                let last = self.headers().len() - 1;
                Err(self.error(format!("there is no column {position}; use 0 to {last}")))
            }
        }
    }

    fn error(&self, why: String) -> Error {
        Error::Input(format!("{}: {why}", self.origin))
    }
}

fn loose(name: &str) -> String {
    name.to_lowercase().split_whitespace().collect()
}

fn numbered(count: usize) -> Vec<String> {
    (0..count).map(|position| position.to_string()).collect()
}

fn check_width(width: usize) -> std::result::Result<(), String> {
    if width > MAX_COLUMNS {
        return Err(format!(
            "there are {width} columns, and the limit is {MAX_COLUMNS}; write one row per point"
        ));
    }
    Ok(())
}
