//! The grammar. `!` binds tighter than `&&`, and `&&` tighter than `||`.
//!
//! ```text
//! filter = all {"||" all}        all = unary {"&&" unary}
//! unary  = "!" unary | "(" filter ")" | FIELD [SIGN value | ["not"] "in" set]
//! set    = "{" {value [".." value] [","]} "}" | value [".." value]
//! ```

use super::comparison::{Literal, Test};
use super::lexer::{Kind, Token};
use super::{FilterError, MAX_DEPTH, Node, suggestion};
use crate::trace::{FIELDS, Field};

struct Parser {
    /// In reverse order, so that `pop` gives the next token. The end token is never removed.
    tokens: Vec<Token>,
}

pub fn parse(mut tokens: Vec<Token>) -> Result<Node, FilterError> {
    tokens.reverse();
    let mut parser = Parser { tokens };
    let node = parser.any(0)?;
    match parser.peek().kind {
        Kind::End => Ok(node),
        _ => Err(parser.unexpected("&&, || or the end")),
    }
}

impl Parser {
    fn peek(&self) -> &Token {
        self.tokens.last().unwrap_or(&Token { kind: Kind::End, column: 1 })
    }

    fn take(&mut self, sign: &str) -> bool {
        self.tokens
            .pop_if(|token| matches!(token.kind, Kind::Sign(found) if found == sign))
            .is_some()
    }

    fn unexpected(&self, expected: &str) -> FilterError {
        let found = match &self.peek().kind {
            Kind::Sign(sign) => format!("\"{sign}\""),
            Kind::Word(text) | Kind::Quoted(text) => format!("\"{text}\""),
            Kind::End => "the end".to_owned(),
        };
        FilterError::at(self.peek().column, format!("expected {expected}, found {found}"))
    }

    fn any(&mut self, depth: usize) -> Result<Node, FilterError> {
        self.chain("||", Node::Any, |parser| {
            parser.chain("&&", Node::All, |parser| parser.unary(depth))
        })
    }

    fn chain(
        &mut self,
        sign: &str,
        join: fn(Vec<Node>) -> Node,
        operand: impl Fn(&mut Self) -> Result<Node, FilterError>,
    ) -> Result<Node, FilterError> {
        let mut nodes = vec![operand(self)?];
        while self.take(sign) {
            nodes.push(operand(self)?);
        }
        Ok(if nodes.len() == 1 { nodes.swap_remove(0) } else { join(nodes) })
    }

    fn unary(&mut self, depth: usize) -> Result<Node, FilterError> {
        if depth > MAX_DEPTH {
            return Err(FilterError::at(
                self.peek().column,
                format!("a filter nests at most {MAX_DEPTH} deep"),
            ));
        }
        if self.take("!") {
            return Ok(Node::Not(Box::new(self.unary(depth + 1)?)));
        }
        if self.take("(") {
            let node = self.any(depth + 1)?;
            return if self.take(")") { Ok(node) } else { Err(self.unexpected("\")\"")) };
        }
        self.comparison()
    }

    fn field(&mut self) -> Result<&'static Field, FilterError> {
        let Token { kind: Kind::Word(name), column } = self.peek() else {
            return Err(self.unexpected("a field such as scsi.op"));
        };
        // A few of Wireshark's names differ only in case.
        let in_any_case = || FIELDS.iter().rfind(|field| field.name.eq_ignore_ascii_case(name));
        let field = Field::named(name).or_else(in_any_case).ok_or_else(|| {
            let hint = Some(suggestion(name, FIELDS.iter().map(|field| field.name)))
                .filter(|hint| !hint.is_empty());
            FilterError::at(
                *column,
                format!(
                    "there is no field \"{name}\"{}",
                    hint.as_deref().unwrap_or("; `iscsi-switch fields` lists them")
                ),
            )
        })?;
        self.tokens.pop();
        Ok(field)
    }

    fn comparison(&mut self) -> Result<Node, FilterError> {
        let field = self.field()?;
        let column = self.peek().column;
        let is_not_in = self.take("!");
        if self.take("in") {
            return Ok(Node::Test {
                field,
                scope: field.scope(),
                test: Test::among(field, &self.set()?)?,
                negated: is_not_in,
            });
        } else if is_not_in {
            return Err(self.unexpected("\"in\""));
        }
        let sign = ["==", "!=", "<", "<=", ">", ">=", "~", "contains"]
            .into_iter()
            .find(|sign| self.take(sign));
        let test = match sign {
            None => Test::of_bare(field),
            Some("==" | "!=") => Test::among(field, &[(self.value()?, None)])?,
            Some(sign @ ("~" | "contains")) => {
                Test::of_text(field, sign == "contains", column, &self.value()?)?
            }
            Some(sign) => Test::ordering(field, sign, column, &self.value()?)?,
        };
        Ok(Node::Test { field, scope: field.scope(), test, negated: sign == Some("!=") })
    }

    fn set(&mut self) -> Result<Vec<(Literal, Option<Literal>)>, FilterError> {
        let (is_braced, mut members) = (self.take("{"), Vec::new());
        loop {
            let first = self.value()?;
            members.push((first, self.take("..").then(|| self.value()).transpose()?));
            if is_braced {
                self.take(",");
            }
            if !is_braced || self.take("}") {
                return Ok(members);
            } else if self.peek().kind == Kind::End {
                return Err(self.unexpected("\"}\""));
            }
        }
    }

    fn value(&mut self) -> Result<Literal, FilterError> {
        let Token { kind: Kind::Word(text) | Kind::Quoted(text), column } = self.peek().clone()
        else {
            return Err(self.unexpected("a value"));
        };
        self.tokens.pop();
        if self.peek().kind == Kind::Sign("(") {
            return Err(FilterError::at(
                column,
                "put a value with brackets in quotation marks, as in \"WRITE(10)\"",
            ));
        }
        Ok(Literal { text, column })
    }
}
