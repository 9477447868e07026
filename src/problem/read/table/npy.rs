//! NumPy's `.npy` arrays.

use npyz::{Deserialize, NpyFile, Order};

use super::{Column, Contents, check_width, numbered};

pub const MAGIC: &[u8] = b"\x93NUMPY";

const EXPECTED: &str =
    "save one plain array of rows by columns, as `numpy.save(path, a.astype(float))` does";

pub fn parse(bytes: &[u8]) -> Result<Contents, String> {
    let unreadable = || format!("this is not a table of numbers; {EXPECTED}");
    if !has_plain_header(bytes) {
        return Err(unreadable());
    }
    let file = NpyFile::new(bytes).map_err(|_| unreadable())?;
    let (rows, width) = match *file.shape() {
        [rows @ 1..=u64::MAX] => (rows as usize, 1),
        [rows @ 1..=u64::MAX, width @ 1..=u64::MAX] => (rows as usize, width as usize),
        ref shape => return Err(format!("the array has the shape {shape:?}; {EXPECTED}")),
    };
    check_width(width)?;
    let (down, across) = if file.order() == Order::C {
        (width, 1)
    } else {
        (1, rows)
    };
    let values = (read(bytes, |value: f64| value))
        .or_else(|| read(bytes, |value: f32| value.into()))
        .or_else(|| read(bytes, |value: i64| value as f64))
        .or_else(|| read(bytes, |value: i32| value.into()))
        .ok_or_else(|| format!("the array is cut short or of an unusual type; {EXPECTED}"))?;
    let column = |k: usize| -> Column {
        let entry = |row: usize| match values[row * down + k * across] {
            value if value.is_finite() => Ok(value),
            value => Err(format!(
                "row {row}: {value} is not a finite number; delete the row"
            )),
        };
        (0..rows).map(entry).collect()
    };
    Ok(Contents {
        headers: numbered(width),
        columns: (0..width).map(column).collect(),
        rows,
    })
}

fn read<T: Deserialize>(bytes: &[u8], widen: fn(T) -> f64) -> Option<Vec<f64>> {
    let entries = NpyFile::new(bytes).ok()?.data::<T>().ok()?;
    entries.map(|entry| entry.ok().map(widen)).collect()
}

/// Whether the header is short and flat. `npyz` trusts its length, nesting and sizes.
fn has_plain_header(bytes: &[u8]) -> bool {
    let (length, rest) = match &bytes[MAGIC.len()..] {
        [1, _, low, high, rest @ ..] | [2 | 3, _, low, high, 0, 0, rest @ ..] => {
            (usize::from(u16::from_le_bytes([*low, *high])), rest)
        }
        _ => return false,
    };
    rest.get(..length).is_some_and(|header| {
        let count = |test: fn(&u8) -> bool| header.iter().filter(|byte| test(byte)).count();
        let is_plain =
            |byte: &u8| byte.is_ascii_alphanumeric() || b"{}()'\"<>|=:,_ \n".contains(byte);
        header.iter().all(is_plain)
            && count(|byte| b"{(".contains(byte)) <= 2
            && count(|byte| *byte == b'x') == 0
            && count(u8::is_ascii_digit) <= 18
    })
}
