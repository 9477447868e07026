//! A problem file's values, with what it takes to point at their place in the text.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::json;
use super::schema::{SECTIONS, keys};
use super::solver_keys::solver_keys;
use super::text::{position, printable, shortened, suggestion, too_large};
use crate::expr::Fault;
use crate::{Error, Result};

/// The largest problem file, in bytes.
pub const MAX_FILE_SIZE: usize = 2 << 20;

/// A parsed problem file with its overrides applied. Nothing but its syntax is checked.
#[derive(Debug, Clone)]
pub struct Document {
    /// An object with no nulls, in which a number in quotes is a number.
    pub value: Value,
    /// What data files are relative to.
    pub folder: PathBuf,
    origin: String,
    text: Arc<str>,
    overridden: Vec<Vec<String>>,
}

impl Document {
    /// Parses `text`. Messages call it `origin`.
    pub fn parse(text: &str, origin: &str, folder: PathBuf) -> Result<Document> {
        if text.len() > MAX_FILE_SIZE {
            return Err(too_large(origin, MAX_FILE_SIZE));
        }
        let located = |text: &str, fault: Fault| {
            let (line, column) = position(text, fault.span.start);
            let excerpt = excerpt(text, fault.span);
            Error::Input(format!(
                "{origin}:{line}:{column}: {}\n{excerpt}",
                fault.message
            ))
        };
        let mut text = text.trim_start_matches('\u{feff}').to_owned();
        if let Some(offset) = text.find(['\u{fffd}', '\0']) {
            let message = "this is not UTF-8 or UTF-16 text; save the file as UTF-8".into();
            let span = offset..offset;
            return Err(located(&text, Fault { span, message }));
        }
        let mut parsed = json::parse(&text);
        if parsed.is_err() && text.contains(['“', '”', '„', '−']) {
            // A word processor has set the quotes and minus signs.
            text = text.replace(['“', '”', '„'], "\"").replace('−', "-");
            parsed = json::parse(&text);
        }
        let mut document = Document {
            value: parsed.map_err(|fault| located(&text, fault))?,
            folder,
            origin: origin.into(),
            text: text.into(),
            overridden: Vec::new(),
        };
        document.root().members()?;
        normalise(&mut document.value, 0);
        Ok(document)
    }

    /// The whole file.
    pub fn root(&self) -> Entry<'_> {
        Entry {
            document: self,
            path: Vec::new(),
            value: &self.value,
        }
    }

    /// Puts `text`, as JSON or else as an expression, at a dotted path or in a parameter.
    pub fn set(&mut self, key: &str, text: &str) -> Result<()> {
        let refuse = |why: String| Error::Input(format!("--set {}: {why}", shortened(key)));
        let path = self.path_of(key.trim()).map_err(refuse)?;
        let mut place = &mut self.value;
        for name in &path {
            if place.is_null() {
                *place = Map::new().into();
            }
            let Value::Object(map) = place else {
                return Err(refuse(
                    "what holds this has no keys; set it as a whole".into(),
                ));
            };
            place = map.entry(name).or_insert(Value::Null);
        }
        *place = serde_json::from_str(text).unwrap_or_else(|_| text.trim().into());
        normalise(&mut self.value, 0);
        self.overridden.push(path);
        Ok(())
    }

    fn path_of(&self, key: &str) -> std::result::Result<Vec<String>, String> {
        let mut path: Vec<String> = key.splitn(8, '.').map(String::from).collect();
        if path.len() == 1 && !keys(SECTIONS).any(|section| section == key) {
            path.insert(0, "params".into());
        }
        let params = self.value["params"].as_object().into_iter().flatten();
        let params: Vec<&str> = params.map(|(name, _)| name.as_str()).collect();
        match &path[..] {
            [section, name] if section == "params" && !params.contains(&name.as_str()) => {
                let remedy = if solver_keys().any(|key| key == name) {
                    format!("did you mean `solver.{name}`?")
                } else {
                    suggestion(name, params.into_iter().chain(["horizon", "noise"]))
                };
                Err(format!("the problem has no such parameter; {remedy}"))
            }
            _ => Ok(path),
        }
    }
}

/// Drops null members, and unquotes numbers except where a name is meant.
fn normalise(value: &mut Value, depth: usize) {
    match value {
        Value::String(text) => {
            if let Some(number) = json::number(text) {
                *value = number;
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| normalise(item, depth)),
        Value::Object(map) => {
            map.retain(|_, member| !member.is_null());
            for (key, member) in map {
                let is_text = matches!(
                    (depth, key.as_str()),
                    (0, "name" | "description") | (3, "file" | "columns")
                );
                if !is_text {
                    normalise(member, depth + 1);
                }
            }
        }
        _ => {}
    }
}

/// One value of a [`Document`], which knows its place.
#[derive(Debug, Clone)]
pub struct Entry<'a> {
    /// The value.
    pub value: &'a Value,
    /// The file that holds it.
    pub document: &'a Document,
    path: Vec<&'a str>,
}

impl<'a> Entry<'a> {
    /// The last key of its path.
    pub fn key(&self) -> &'a str {
        self.path.last().copied().unwrap_or_default()
    }

    /// The member `key`, if this is an object that has one.
    pub fn get(&self, key: &str) -> Option<Entry<'a>> {
        let (key, value) = self.value.as_object()?.get_key_value(key)?;
        Some(self.child(key, value))
    }

    /// The member `key`, or an error that shows `example` as its value.
    pub fn require(&self, key: &str, example: &str) -> Result<Entry<'a>> {
        let missing = || {
            self.error(format!(
                "`{key}` is missing; add it, as in \"{key}\": {example}"
            ))
        };
        self.get(key).ok_or_else(missing)
    }

    /// The members of this object.
    pub fn members(&self) -> Result<Vec<Entry<'a>>> {
        let map = (self.value.as_object())
            .ok_or_else(|| self.error("this must be an object; write { \"key\": value, ... }"))?;
        Ok(map
            .iter()
            .map(|(key, value)| self.child(key, value))
            .collect())
    }

    /// The members of the member `key`: none if it is left out.
    pub fn section(&self, key: &str) -> Result<Vec<Entry<'a>>> {
        self.get(key)
            .map_or(Ok(Vec::new()), |entry| entry.members())
    }

    /// The items of this list, which share its place.
    pub fn items(&self) -> Option<Vec<Entry<'a>>> {
        let item = |value| Entry {
            value,
            ..self.clone()
        };
        Some(self.value.as_array()?.iter().map(item).collect())
    }

    /// Checks that this is an object with only `known` keys.
    pub fn allow_keys<'k>(&self, known: impl Iterator<Item = &'k str>) -> Result<()> {
        let known: Vec<&str> = known.collect();
        match self
            .members()?
            .iter()
            .find(|member| !known.contains(&member.key()))
        {
            None => Ok(()),
            Some(member) => {
                let remedy = suggestion(member.key(), known);
                Err(member.key_error(format!("unknown key; {remedy}")))
            }
        }
    }

    /// This value, which must be a string.
    pub fn text(&self) -> Result<&'a str> {
        (self.value.as_str()).ok_or_else(|| self.error("this must be text; put it in quotes"))
    }

    /// This value as the text of an expression.
    pub fn expression(&self) -> Result<String> {
        expression(self.value)
            .ok_or_else(|| self.error("write a number, a list, or an expression in quotes"))
    }

    /// An error at this value.
    pub fn error(&self, message: impl AsRef<str>) -> Error {
        self.located(self.offsets().1, message.as_ref())
    }

    /// A warning at this value.
    pub fn warning(&self, message: &str) -> String {
        self.error(message).to_string()
    }

    /// An error at this value's key.
    pub fn key_error(&self, message: impl AsRef<str>) -> Error {
        self.located(self.offsets().0, message.as_ref())
    }

    /// An error at a place in [`Entry::expression`], which it shows with a caret.
    pub fn fault(&self, fault: Fault) -> Error {
        let expression = expression(self.value).unwrap_or_default();
        let mut offset = self.offsets().1;
        // The place within the quotes is known unless an escape comes before it.
        let quoted = self.document.text.get(offset + 1..).unwrap_or_default();
        if self.value.is_string() && quoted.starts_with(&expression[..fault.span.start]) {
            offset += 1 + fault.span.start;
        }
        let excerpt = excerpt(&expression, fault.span);
        self.located(offset, &format!("{}\n{excerpt}", fault.message))
    }

    /// An error that shows the whole of this expression.
    pub fn refuse(&self, message: impl Into<String>) -> Error {
        self.fault(Fault {
            span: 0..expression(self.value).map_or(0, |text| text.len()),
            message: message.into(),
        })
    }

    /// An error at the expression under this entry that holds the first text which `message`
    /// quotes, or here if there is none.
    pub fn error_near(&self, message: String) -> Error {
        let quoted = message.split('`').nth(1).unwrap_or_default();
        let quoted = quoted
            .trim_start_matches("derivative of ")
            .trim_end_matches('…');
        let mut pending = vec![self.clone()];
        while let Some(entry) = pending.pop() {
            let start = entry.value.as_str().and_then(|text| text.find(quoted));
            if let Some(start) = start.filter(|_| quoted.contains('(')) {
                let span = start..start + quoted.len();
                return entry.fault(Fault { span, message });
            }
            if entry.value.is_object() {
                pending.extend(entry.members().into_iter().flatten().rev());
            }
        }
        self.error(message)
    }

    fn child(&self, key: &'a str, value: &'a Value) -> Entry<'a> {
        Entry {
            value,
            document: self.document,
            path: [&self.path[..], &[key]].concat(),
        }
    }

    fn offsets(&self) -> (usize, usize) {
        json::locate(&self.document.text, &self.path)
    }

    fn located(&self, offset: usize, message: &str) -> Error {
        let Document {
            origin,
            text,
            overridden,
            ..
        } = self.document;
        let path = shortened(&self.path.join("."));
        let covers = |set: &Vec<String>| {
            set.len() <= self.path.len() && set.iter().zip(&self.path).all(|(a, b)| a == b)
        };
        let (line, column) = position(text, offset);
        Error::Input(if overridden.iter().any(covers) {
            format!("--set {path}: {message}")
        } else if path.is_empty() {
            format!("{origin}:{line}:{column}: {message}")
        } else {
            format!("{origin}:{line}:{column}: {path}: {message}")
        })
    }
}

/// A JSON value as the text of an expression, unless it holds an object or a null.
pub fn expression(value: &Value) -> Option<String> {
    // Brackets keep a comma within an item from making two items of it.
    let item = |item: &Value| match item {
        Value::String(text) if text.contains(',') && !text.trim_start().starts_with('[') => {
            Some(format!("({text})"))
        }
        _ => expression(item),
    };
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        Value::Bool(truth) => Some(u8::from(*truth).to_string()),
        Value::Array(items) => {
            let items: Option<Vec<String>> = items.iter().map(item).collect();
            Some(format!("[{}]", items?.join(", ")))
        }
        Value::Null | Value::Object(_) => None,
    }
}

/// The line of `text` around `span`, with carets under the span.
fn excerpt(text: &str, span: Range<usize>) -> String {
    const CONTEXT: usize = 60;
    let (before, after) = text.split_at_checked(span.start).unwrap_or((text, ""));
    let line = |chars: &mut dyn Iterator<Item = char>, most| -> Vec<char> {
        let on_line = chars.take_while(|&c| c != '\n');
        on_line.take(most).map(printable).collect()
    };
    let before = line(&mut before.chars().rev(), CONTEXT);
    let after = line(&mut after.chars(), 2 * CONTEXT);
    let width = text.get(span).map_or(0, |part| part.chars().count());
    let shown: String = before.iter().rev().chain(&after).collect();
    let (gap, carets) = (
        " ".repeat(before.len()),
        "^".repeat(width.min(after.len()).max(1)),
    );
    format!("    {shown}\n    {gap}{carets}")
}
