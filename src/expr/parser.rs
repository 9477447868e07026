//! Parses an expression to postfix order, with NumPy's precedence.

use std::ops::Range;

use super::limits::MAX_NESTING;
use super::token::{Token, tokens};
use super::{Fault, Op};

/// One step of an expression, and the text whose value it completes.
#[derive(Debug, Clone, PartialEq)]
pub struct Term<'a> {
    /// What to do.
    pub step: Step<'a>,
    /// The bytes of the sub-expression.
    pub span: Range<usize>,
}

/// An instruction for a stack machine: it takes its operands and leaves one value.
#[derive(Debug, Clone, PartialEq)]
pub enum Step<'a> {
    /// A literal.
    Number(f64),
    /// A variable or a definition.
    Name(&'a str),
    /// The Z of a backward variable.
    ZOf(&'a str),
    /// The operand, at the other particle.
    Prime,
    /// Unary minus.
    Negate,
    /// An element-wise operator, with its operands exchanged if `reversed`.
    Infix { op: Op, reversed: bool },
    /// `@`.
    MatrixProduct,
    /// A function and its number of arguments.
    Call(&'a str, usize),
    /// `[a, b]` and its number of items.
    List(usize),
    /// An array, then the values that its subscripts name.
    Index(Vec<Subscript>),
}

/// One axis of an index.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subscript {
    /// One entry.
    At,
    /// Which of `start:stop:step` are written.
    Slice([bool; 3]),
}

impl Step<'_> {
    /// How many values it takes from the stack.
    pub fn operands(&self) -> usize {
        let written = |subscript: &Subscript| match subscript {
            Subscript::At => 1,
            Subscript::Slice(parts) => parts.iter().filter(|&&written| written).count(),
        };
        match self {
            Step::Number(_) | Step::Name(_) | Step::ZOf(_) => 0,
            Step::Prime | Step::Negate => 1,
            Step::Infix { .. } | Step::MatrixProduct => 2,
            Step::Call(_, count) | Step::List(count) => *count,
            Step::Index(subscripts) => 1 + subscripts.iter().map(written).sum::<usize>(),
        }
    }
}

/// The steps of `text`, which leave exactly one value on the stack.
pub fn parse(text: &str) -> Result<Vec<Term<'_>>, Fault> {
    let mut parser = Parser {
        tokens: tokens(text)?,
        next: 0,
        depth: 0,
        terms: Vec::new(),
    };
    parser.comparison()?;
    match parser.peek() {
        Token::End => Ok(parser.terms),
        Token::Symbol(",") => Err(parser.fault(
            "unexpected `,`; write decimals with a point, and a vector in brackets: `[1, 2]`",
        )),
        Token::Symbol(")" | "]") => Err(parser.fault("this bracket closes nothing; remove it")),
        _ => Err(parser.fault("expected an operator or the end of the expression")),
    }
}

struct Parser<'a> {
    tokens: Vec<(Token<'a>, Range<usize>)>,
    next: usize,
    depth: usize,
    terms: Vec<Term<'a>>,
}

type Parsed<T = ()> = Result<T, Fault>;

const COMPARISONS: &[&str] = &["<", "<=", ">", ">=", "==", "!="];

impl<'a> Parser<'a> {
    fn comparison(&mut self) -> Parsed {
        let start = self.next;
        self.chain(&["+", "-"], Self::product)?;
        if let Some(symbol) = self.take_any(COMPARISONS) {
            self.chain(&["+", "-"], Self::product)?;
            self.emit(infix(symbol), start);
            if matches!(self.peek(), Token::Symbol(symbol) if COMPARISONS.contains(&symbol)) {
                return Err(self.fault("comparisons do not chain; write `(a < b) * (b < c)`"));
            }
        }
        Ok(())
    }

    fn product(&mut self) -> Parsed {
        self.chain(&["*", "/", "@", "%"], Self::signed)
    }

    fn chain(&mut self, symbols: &[&str], operand: fn(&mut Self) -> Parsed) -> Parsed {
        let start = self.next;
        operand(self)?;
        while let Some(symbol) = self.take_any(symbols) {
            operand(self)?;
            self.emit(infix(symbol), start);
        }
        Ok(())
    }

    /// Every cycle of the grammar passes through here, so this bounds the recursion.
    fn signed(&mut self) -> Parsed {
        if self.depth > MAX_NESTING {
            return Err(self.fault(format!(
                "the expression nests more than {MAX_NESTING} deep; name its parts in `define`"
            )));
        }
        self.depth += 1;
        let start = self.next;
        if let Some(sign) = self.take_any(&["-", "+"]) {
            self.signed()?;
            if sign == "-" {
                self.emit(Step::Negate, start);
            }
        } else {
            self.postfix()?;
            if self.take("^") {
                self.signed()?;
                self.emit(infix("^"), start);
            }
        }
        self.depth -= 1;
        Ok(())
    }

    fn postfix(&mut self) -> Parsed {
        let start = self.next;
        self.atom()?;
        loop {
            match self.peek() {
                Token::Symbol("'") => {
                    self.next += 1;
                    self.emit(Step::Prime, start);
                }
                Token::Symbol("[") => self.index(start)?,
                Token::Superscript(power) => {
                    self.next += 1;
                    self.emit(Step::Number(power), self.next - 1);
                    self.emit(infix("^"), start);
                    if matches!(self.peek(), Token::Superscript(_)) {
                        return Err(self.fault("write a power of several digits with `^`"));
                    }
                }
                Token::Number(_) | Token::Name(_) | Token::Symbol("(") => {
                    return Err(self.fault(
                        "an operator is missing before this; write products with `*`, as in `2*x`",
                    ));
                }
                _ => return Ok(()),
            }
        }
    }

    fn atom(&mut self) -> Parsed {
        let (start, token) = (self.next, self.peek());
        if !matches!(
            token,
            Token::Number(_) | Token::Name(_) | Token::Symbol("(" | "[")
        ) {
            return Err(self.fault("a value is missing here; write a number, a name or `(`"));
        }
        self.next += 1;
        let step = match token {
            Token::Number(value) => Step::Number(value),
            Token::Name("Z") if self.take("(") => return self.z_of(start),
            Token::Name(name) if self.take("(") => Step::Call(name, self.items(")")?),
            Token::Name(name) => Step::Name(name),
            Token::Symbol("[") => Step::List(self.items("]")?),
            _ => {
                self.comparison()?;
                self.close(")")?;
                let span = self.span_from(start);
                if let Some(whole) = self.terms.last_mut() {
                    whole.span = span;
                }
                return Ok(());
            }
        };
        self.emit(step, start);
        Ok(())
    }

    fn z_of(&mut self, start: usize) -> Parsed {
        if let Token::Name(name) = self.peek() {
            self.next += 1;
            let primed = self.take("'");
            if self.take(")") {
                self.emit(Step::ZOf(name), start);
                if primed {
                    self.emit(Step::Prime, start);
                }
                return Ok(());
            }
        }
        Err(self.fault("`Z` takes the name of a backward variable, as in `Z(y)` or `Z(y)[0]`"))
    }

    fn items(&mut self, closer: &'static str) -> Parsed<usize> {
        let mut count = 0;
        while self.peek() != Token::Symbol(closer) {
            self.comparison()?;
            count += 1;
            if !self.take(",") {
                break;
            }
        }
        self.close(closer)?;
        Ok(count)
    }

    fn index(&mut self, start: usize) -> Parsed {
        self.next += 1;
        let mut subscripts = vec![self.subscript()?];
        while self.take(",") {
            subscripts.push(self.subscript()?);
        }
        self.close("]")?;
        self.emit(Step::Index(subscripts), start);
        Ok(())
    }

    fn subscript(&mut self) -> Parsed<Subscript> {
        let mut written = [self.peek() != Token::Symbol(":"), false, false];
        if written[0] {
            self.comparison()?;
            if self.peek() != Token::Symbol(":") {
                return Ok(Subscript::At);
            }
        }
        for part in &mut written[1..] {
            *part = self.take(":") && !matches!(self.peek(), Token::Symbol(":" | "," | "]"));
            if *part {
                self.comparison()?;
            }
        }
        Ok(Subscript::Slice(written))
    }

    fn close(&mut self, closer: &str) -> Parsed {
        match self.peek() {
            _ if self.take(closer) => Ok(()),
            Token::Symbol(",") => Err(self.fault(
                "unexpected `,`; write decimals with a point, and a vector in square brackets",
            )),
            _ => Err(self.fault(format!("a bracket is still open; add `{closer}`"))),
        }
    }

    fn peek(&self) -> Token<'a> {
        self.tokens[self.next].0
    }

    fn take(&mut self, symbol: &str) -> bool {
        self.take_any(&[symbol]).is_some()
    }

    fn take_any(&mut self, symbols: &[&str]) -> Option<&'static str> {
        match self.peek() {
            Token::Symbol(symbol) if symbols.contains(&symbol) => {
                self.next += 1;
                Some(symbol)
            }
            _ => None,
        }
    }

    fn span_from(&self, start: usize) -> Range<usize> {
        self.tokens[start].1.start..self.tokens[self.next - 1].1.end
    }

    fn emit(&mut self, step: Step<'a>, start: usize) {
        let span = self.span_from(start);
        self.terms.push(Term { step, span });
    }

    fn fault(&self, message: impl Into<String>) -> Fault {
        Fault {
            span: self.tokens[self.next].1.clone(),
            message: message.into(),
        }
    }
}

fn infix(symbol: &str) -> Step<'static> {
    let (name, reversed) = match symbol {
        ">" => ("<", true),
        ">=" => ("<=", true),
        "%" => return Step::Call("mod", 2),
        _ => (symbol, false),
    };
    Op::named(name).map_or(Step::MatrixProduct, |op| Step::Infix { op, reversed })
}
