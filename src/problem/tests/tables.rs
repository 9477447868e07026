use super::assert_refused;
use crate::Result;
use crate::problem::Table;

fn column(text: &str, name: &str) -> Result<Vec<f64>> {
    Table::parse(text.as_bytes(), "points.csv")?.column(name)
}

#[test]
fn a_table_means_the_same_however_it_is_saved() {
    for text in [
        "t,x[0]\n0,-1.5\n0.25,2000",
        "\u{feff}T, \"X[0]\"\r\n0, -1.5\r\n\r\n,\r\n0.25, 2e3\r\n",
        "x[0];t\n−1,5;0\n2.000,0;0,25\n",
        "sep=;\nt;x[0]\n0;-1.5\n0.25;2000\n",
        "t\tx[0]\t\n0\t-1,5\t\n0,25\t2\u{a0}000\t\n",
        "t,x[0]\n0,\"-1,5\"\n\"0,25\",2000\n",
        "t,x[0]\n0,-1.5\n0.25,\"2,000.00\"\n",
        "Points of 3 May\n\nt,x[0]\n0,-1.5\n0.25,2000\n",
        "Points,\nt,x[0]\n0,-1.5\nt,x[0]\n0.25,2000\n",
        ",t,x[0]\n0,0,-1.5\n1,0.25,2000\n",
        "# t x[0]\n0.0e+00  -1.5e+00\n2.5e-01   2.0e+03\n",
    ] {
        let table =
            Table::parse(text.as_bytes(), "points.csv").unwrap_or_else(|e| panic!("{text}: {e}"));
        assert_eq!((table.rows(), table.headers().len()), (2, 2), "{text}");
        assert!(table.column("t").is_ok() && table.column("x").is_err());
        assert_eq!(table.column("t").unwrap(), [0.0, 0.25], "{text}");
        assert_eq!(table.column("x[0]").unwrap(), [-1.5, 2000.0], "{text}");
    }
}

#[test]
fn odd_layouts_are_read_right() {
    assert_eq!(column("x\n1,5\n2\n", "x").unwrap(), [1.5, 2.0]);
    assert_eq!(column("x\n1.5\n2\n", "x").unwrap(), [1.5, 2.0]);
    assert_eq!(column("x\r\r\n1\r\r\n2\r\r\n", "x").unwrap(), [1.0, 2.0]);
    assert_eq!(column("x\n1,250\n0,5\n\n", "x").unwrap(), [1.25, 0.5]);
    assert_eq!(column("NA,EU\n1,2\n", "NA").unwrap(), [1.0]);
    assert_eq!(column("t;x\n0;1,250\n", "x").unwrap(), [1.25]);
    assert_eq!(column("1,2\n3,4\n", "1").unwrap(), [2.0, 4.0]);
    assert_eq!(column("0,1\n0.5,1.5\n", "1").unwrap(), [1.5]);
    assert_eq!(column(",0,1\n0,5,6\n", "0").unwrap(), [5.0]);
    assert_eq!(column("x,X\n1,2\n", "X").unwrap(), [2.0]);
    assert_eq!(
        column("x,note\n1,\n2,\n3,late\n", "x").unwrap(),
        [1.0, 2.0, 3.0]
    );
}

#[test]
fn a_doubtful_table_is_refused_with_the_line_and_the_value() {
    for (text, why) in [
        (
            "t,x\n0,1\n\n\n1,n/a\n",
            "line 5: `n/a` is not a finite number",
        ),
        ("t,x\n0,NaN\n", "line 2: `NaN`"),
        ("t,x\n0,1\n1\n2,3\n", "line 3: an empty cell"),
        ("t,x\n[s],[m]\n0,1\n", "line 2: `[m]`"),
        ("t,x\n0,1,5\n1,2,5\n", "line 2 has 3 cells"),
        ("t,x\n0.5,\"1,234\"\n", "line 2: `1,234` could be"),
        ("t;x\n0,5;1.234\n", "line 2: `1.234` could be"),
        ("id,x\na,NA\nb,2\n", "line 2: `NA`"),
        ("x\n#N/A\n2\n", "line 2: `#N/A`"),
        (
            "id,x\na,1\nb,2\nGrand Total,3\n",
            "line 4 is a row of totals",
        ),
        ("x\n1.5\n2\n2\n3\n8.5\n", "8.5 is the sum"),
        ("x\n1,200\n950\n12,000\n", "line 2: `1,200` could be"),
        ("x\n1.0\n\"\"\n3.0\n", "line 3: an empty cell"),
        ("x\n\"\"\n3.0\n", "line 2: an empty cell"),
        ("x\n1.0\n\"\"\n", "line 3: an empty cell"),
        ("x\n1\n2\n\n4\n", "line 4: an empty cell"),
        ("x,x\n1,2\n", "several columns"),
        ("t,y\n1,2\n", "use one of `t`, `y`"),
        ("1,2\n3,4\n", "no header row"),
        ("t,x\n", "no row of numbers"),
        ("", "no row of numbers"),
        ("PK\x03\x04", "save the table as CSV"),
    ] {
        assert_refused(column(text, "x"), &["points.csv", why]);
    }
}

fn npy(kind: &str, fortran: &str, shape: &str, data: &[u8]) -> Result<Table> {
    let header = format!("{{'descr': '{kind}', 'fortran_order': {fortran}, 'shape': {shape}, }}\n");
    let start = [&b"\x93NUMPY\x01\x00"[..], &[header.len() as u8, 0]].concat();
    Table::parse(&[&start, header.as_bytes(), data].concat(), "a.npy")
}

#[test]
fn numpy_arrays_are_read_in_either_order() {
    let doubles = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]
        .map(f64::to_le_bytes)
        .concat();
    let second = |table: Result<Table>| table.unwrap().column("1").unwrap();
    assert_eq!(
        second(npy("<f8", "False", "(3, 2)", &doubles)),
        [2.0, 4.0, 6.0]
    );
    assert_eq!(
        second(npy("<f8", "True", "(3, 2)", &doubles)),
        [4.0, 5.0, 6.0]
    );
    let singles = [1.5, 2.5].map(f32::to_be_bytes).concat();
    assert_eq!(
        npy(">f4", "False", "(2,)", &singles)
            .unwrap()
            .column("0")
            .unwrap(),
        [1.5, 2.5]
    );
    assert_refused(
        npy("<f8", "False", "(999999999999, 2)", &doubles),
        &["cut short"],
    );
    assert_refused(
        npy("<f8", "False", "(1, 3, 2)", &doubles),
        &["shape [1, 3, 2]"],
    );
    assert_refused(npy("|O", "False", "(3, 2)", &doubles), &["astype(float)"]);
}
