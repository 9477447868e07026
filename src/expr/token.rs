//! Splits an expression into tokens, reading the symbols of a typeset paper as their ASCII twins.

use std::ops::Range;

use super::limits::MAX_TOKENS;

/// What is wrong with an expression, and at which bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// The place.
    pub span: Range<usize>,
    /// The cause and the remedy.
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Token<'a> {
    Number(f64),
    Name(&'a str),
    Symbol(&'static str),
    /// `²` or `³`.
    Superscript(f64),
    End,
}

/// Spellings, longest first, and the symbol that each stands for.
#[rustfmt::skip]
const SYMBOLS: &[(&str, &str)] = &[
    ("**", "^"), ("<=", "<="), (">=", ">="), ("==", "=="), ("!=", "!="),
    (",", ","), ("+", "+"), ("-", "-"), ("*", "*"), ("/", "/"), ("^", "^"), ("@", "@"), ("%", "%"),
    ("(", "("), (")", ")"), ("[", "["), ("]", "]"), (":", ":"), ("<", "<"), (">", ">"), ("'", "'"),
    ("−", "-"), ("–", "-"), ("‐", "-"), ("‑", "-"), ("×", "*"), ("∗", "*"), ("÷", "/"),
    ("≤", "<="), ("≥", ">="), ("≠", "!="),
    ("′", "'"), ("’", "'"), ("‘", "'"), ("´", "'"), ("ʹ", "'"), ("ʼ", "'"),
];

fn starts_name(c: char) -> bool {
    c == '_' || (c.is_alphabetic() && !matches!(c, 'ʹ' | 'ʼ' | 'ᵀ'))
}

fn continues_name(c: char) -> bool {
    starts_name(c) || matches!(c, '0'..='9' | '₀'..='₉' | '\u{300}'..='\u{36f}')
}

/// Whether an expression can refer to `text` as a name.
pub fn is_name(text: &str) -> bool {
    text.starts_with(starts_name) && text.chars().all(continues_name)
}

/// The tokens of `text` with their places. The last is `End`.
pub fn tokens(text: &str) -> Result<Vec<(Token<'_>, Range<usize>)>, Fault> {
    let mut tokens = Vec::new();
    let mut start = 0;
    while let Some(first) = text[start..].chars().next() {
        let mut span = start..start + first.len_utf8();
        if !(first.is_whitespace() || matches!(first, '\u{200b}' | '\u{feff}')) {
            let next = match tokens.len() {
                ..MAX_TOKENS => token(&text[start..], first),
                _ => Err(format!(
                    "the expression has more than {MAX_TOKENS} tokens; use vectors in place of \
                     written-out sums"
                )),
            };
            match next {
                Ok((token, length)) => {
                    span.end = start + length;
                    tokens.push((token, span.clone()));
                }
                Err(message) => return Err(Fault { span, message }),
            }
        }
        start = span.end;
    }
    tokens.push((Token::End, start..start));
    Ok(tokens)
}

fn token(rest: &str, first: char) -> Result<(Token<'_>, usize), String> {
    let is_digit = |c: char| c.is_ascii_digit();
    if rest.strip_prefix('.').unwrap_or(rest).starts_with(is_digit) {
        return number(rest);
    }
    if starts_name(first) {
        let name = &rest[..rest.find(|c| !continues_name(c)).unwrap_or(rest.len())];
        return Ok((Token::Name(name), name.len()));
    }
    if let Some((spelling, symbol)) = SYMBOLS.iter().find(|(s, _)| rest.starts_with(s)) {
        return Ok((Token::Symbol(symbol), spelling.len()));
    }
    let remedy = match first {
        '²' => return Ok((Token::Superscript(2.0), first.len_utf8())),
        '³' => return Ok((Token::Superscript(3.0), first.len_utf8())),
        '·' | '⋅' => "write `*` for a product, or `dot(a, b)` for an inner product",
        '|' | '‖' => "write `abs(x)` or `norm(x)`",
        '√' => "write `sqrt(x)`",
        'ᵀ' => "write `transpose(A)`",
        '=' => "write only the right-hand side, or `==` to compare",
        '{' | '}' => "group with `(` and `)`",
        '&' => "multiply conditions, as in `(a > 0) * (b > 0)`",
        '?' => "write `where(condition, a, b)`",
        '\\' => "write names without a backslash",
        '.' => "`*`, `/` and `^` already work element by element, and functions have no prefix",
        _ => "remove it",
    };
    let shown = first.escape_debug();
    Err(format!("`{shown}` has no meaning here; {remedy}"))
}

fn number(rest: &str) -> Result<(Token<'_>, usize), String> {
    let end_of = |from: usize, part: fn(char) -> bool| {
        let length = rest[from..].find(|c| !part(c));
        length.map_or(rest.len(), |length| from + length)
    };
    let mut end = end_of(0, |c| c.is_ascii_digit() || c == '.');
    if let Some(exponent) = rest[end..].strip_prefix(['e', 'E']) {
        let digits = exponent.strip_prefix(['+', '-', '−']).unwrap_or(exponent);
        if digits.starts_with(|c: char| c.is_ascii_digit()) {
            end = end_of(rest.len() - digits.len(), |c| c.is_ascii_digit());
        }
    }
    match rest[..end].replace('−', "-").parse::<f64>() {
        Ok(value) if value.is_finite() => Ok((Token::Number(value), end)),
        Ok(_) => Err("this number is too large; rescale the problem".into()),
        Err(_) => Err("this is not a number; write it like `1234.5` or `1e-3`".into()),
    }
}
