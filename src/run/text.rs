//! Numbers, names and users' text as they appear in tables, files and figures.

/// `value` to three significant digits.
pub fn rounded(value: f64) -> String {
    significant(value, 3)
}

/// `value` to `digits` significant digits, with an exponent only where it is shorter.
pub fn significant(value: f64, digits: usize) -> String {
    if value == 0.0 {
        return "0".to_owned();
    }
    let exponent = value.abs().log10().floor();
    if (-4.0..6.0).contains(&exponent) {
        let decimals = (digits as f64 - 1.0 - exponent).max(0.0) as usize;
        format!("{value:.decimals$}")
    } else {
        format!("{value:.*e}", digits - 1)
    }
}

/// The name of one component of a variable: `x[2]`, or just `x` if it has only one.
pub fn component(name: &str, index: usize, size: usize) -> String {
    if size == 1 {
        name.to_owned()
    } else {
        format!("{name}[{index}]")
    }
}

/// The names of all components of a variable.
pub fn components(name: &str, size: usize) -> impl Iterator<Item = String> {
    (0..size).map(move |index| component(name, index, size))
}

/// A short file name that needs no quoting and stays inside its folder on every system.
pub fn file_name(text: &str) -> String {
    const LONGEST: usize = 60;
    let words = text.split(|c: char| !(c.is_alphanumeric() || "._-=".contains(c)));
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    let name: String = words.join("-").chars().take(LONGEST).collect();
    match name.trim_matches(['.', '-']) {
        "" => "unnamed".to_owned(),
        name => name.to_owned(),
    }
}

/// Rows in aligned columns, after a blank line. A header alone gives nothing.
pub fn aligned(rows: &[Vec<String>]) -> String {
    let [header, _, ..] = rows else {
        return String::new();
    };
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..header.len()).filter_map(width).collect();
    let mut text = String::from("\n");
    for row in rows {
        let cells = row.iter().zip(&widths);
        let line: String = cells
            .map(|(cell, &width)| format!("{cell:width$}  "))
            .collect();
        text += line.trim_end();
        text.push('\n');
    }
    text
}

/// Rows as CSV, with a quote before any text that a spreadsheet would run as a formula.
pub fn to_csv(rows: impl IntoIterator<Item = Vec<String>>) -> Vec<u8> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for row in rows {
        let written = writer.write_record(row.into_iter().map(inert));
        written.expect("the rows are of one length");
    }
    writer.into_inner().expect("memory is always writable")
}

fn inert(cell: String) -> String {
    let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@'])
        && !cell.parse().is_ok_and(f64::is_finite);
    if is_formula { format!("'{cell}") } else { cell }
}

/// A number in full, or an empty cell for none.
pub fn number_cell(value: Option<f64>) -> String {
    match value.filter(|value| value.is_finite()) {
        Some(value) if value == 0.0 || (1e-5..1e16).contains(&value.abs()) => value.to_string(),
        Some(value) => format!("{value:e}"),
        None => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        let shown = [0.0, 0.012345, -1.5, 1234.6, 2.5e-7, 3e9].map(rounded);
        assert_eq!(shown, ["0", "0.0123", "-1.50", "1235", "2.50e-7", "3.00e9"]);
    }

    #[test]
    fn file_names_stay_in_their_folder() {
        let names = ["../../etc", "..", "h=[12, 12]", "β=-0.2", "<script>"].map(file_name);
        assert_eq!(names, ["etc", "unnamed", "h=-12-12", "β=-0.2", "script"]);
    }

    #[test]
    fn formulas_become_text_and_numbers_stay_numbers() {
        let row = ["=1+1", "-x", " @a", "-1.5e-3", "a,b"].map(String::from);
        assert_eq!(to_csv([row.to_vec()]), b"'=1+1,'-x,' @a,-1.5e-3,\"a,b\"\n");
    }
}
