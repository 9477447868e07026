//! JSON as people type it: with comments and trailing commas, but no key twice.

use jsonc_parser::ast;
use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions};
use serde_json::{Map, Value};

use super::text::shortened;
use crate::expr::Fault;

const MAX_DEPTH: usize = 16;

/// The value of `text`.
pub fn parse(text: &str) -> Result<Value, Fault> {
    convert(&syntax(text)?, 0)
}

/// The byte offsets of the key and of the value at `path`, or as near to it as `text` goes.
pub fn locate(text: &str, path: &[&str]) -> (usize, usize) {
    let Ok(root) = syntax(text) else {
        return (0, 0);
    };
    let (mut key, mut value) = (root.start(), &root);
    for name in path {
        let Some(property) = value.as_object().and_then(|object| object.get(name)) else {
            break;
        };
        (key, value) = (property.start(), &property.value);
    }
    (key, value.start())
}

/// The number that `text` spells, if any.
pub fn number(text: &str) -> Option<Value> {
    let text = text.trim().replace('−', "-");
    let whole = text.parse::<u64>().map(Value::from);
    if let Ok(whole) = whole.or_else(|_| text.parse::<i64>().map(Value::from)) {
        return Some(whole);
    }
    serde_json::Number::from_f64(text.parse().ok()?).map(Value::Number)
}

fn syntax(text: &str) -> Result<ast::Value<'_>, Fault> {
    let options = ParseOptions {
        allow_missing_commas: false,
        allow_hexadecimal_numbers: false,
        allow_non_finite_numbers: false,
        ..ParseOptions::default()
    };
    match jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &options) {
        Ok(parsed) => (parsed.value).ok_or_else(|| {
            fault(
                0,
                "the file is empty; `mvbsde examples sine` prints a problem",
            )
        }),
        Err(error) => {
            let cause = error.kind().to_string().to_lowercase();
            let message = format!(
                "this is not valid JSON: {cause}; check commas and brackets, put expressions in \
                 double quotes, and write decimals with a point"
            );
            Err(fault(error.range().start, message))
        }
    }
}

fn convert(value: &ast::Value, depth: usize) -> Result<Value, Fault> {
    if depth > MAX_DEPTH {
        let message = format!("the file nests more than {MAX_DEPTH} deep; remove some brackets");
        return Err(fault(value.start(), message));
    }
    Ok(match value {
        ast::Value::NullKeyword(_) => Value::Null,
        ast::Value::BooleanLit(literal) => literal.value.into(),
        ast::Value::StringLit(literal) => literal.value.as_ref().into(),
        ast::Value::NumberLit(literal) => number(literal.value).ok_or_else(|| {
            fault(
                value.start(),
                "this number is too large; rescale the problem",
            )
        })?,
        ast::Value::Array(array) => {
            let items = array.elements.iter().map(|item| convert(item, depth + 1));
            Value::Array(items.collect::<Result<_, _>>()?)
        }
        ast::Value::Object(object) => {
            let mut map = Map::new();
            for property in &object.properties {
                let (key, value) = (property.name.as_str(), convert(&property.value, depth + 1)?);
                if map.insert(key.into(), value).is_some() {
                    let message = format!("the key `{}` appears twice; keep one", shortened(key));
                    return Err(fault(property.start(), message));
                }
            }
            Value::Object(map)
        }
    })
}

fn fault(offset: usize, message: impl Into<String>) -> Fault {
    Fault {
        span: offset..offset,
        message: message.into(),
    }
}
