//! Cuts a filter into tokens.

use super::FilterError;

/// What a token is, with its text.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    /// An operator or a bracket, in its usual spelling.
    Sign(&'static str),
    Word(String),
    Quoted(String),
    End,
}

/// One token of a filter, with its column for error messages.
#[derive(Clone, Debug)]
pub struct Token {
    pub kind: Kind,
    pub column: usize,
}

const SIGNS: &[&str] =
    &["&&", "||", "==", "!=", "<=", ">=", "..", "!", "<", ">", "~", "(", ")", "{", "}", ","];
const SPELLED: &[(&str, &str)] = &[
    ("and", "&&"),
    ("or", "||"),
    ("not", "!"),
    ("eq", "=="),
    ("ne", "!="),
    ("lt", "<"),
    ("le", "<="),
    ("gt", ">"),
    ("ge", ">="),
    ("matches", "~"),
    ("like", "~"),
    ("in", "in"),
    ("contains", "contains"),
];

pub fn tokens(text: &str) -> Result<Vec<Token>, FilterError> {
    let (mut rest, mut column, mut tokens) = (text, 1, Vec::new());
    while let Some(first) = rest.chars().next() {
        let wrong = |message: &str| Err(FilterError::at(column, message));
        let (kind, len) = match (SIGNS.iter().find(|sign| rest.starts_with(**sign)), first) {
            (Some(sign), _) => (Some(Kind::Sign(sign)), sign.len()),
            (_, '"' | '\'') => match quoted(rest, first) {
                Some((value, len)) => (Some(Kind::Quoted(value)), len),
                None => return wrong("this quotation mark is never closed"),
            },
            (_, '=') => return wrong("write == to compare"),
            (_, '&') => return wrong("write && for \"and\""),
            (_, '|') => return wrong("write || for \"or\""),
            (_, '“' | '”' | '‘' | '’') => return wrong("use straight quotation marks"),
            _ if first.is_whitespace() => (None, first.len_utf8()),
            _ => {
                let ends_word = |(at, c): &(usize, char)| {
                    c.is_whitespace()
                        || "&|=!<>~(){},\"'".contains(*c)
                        || rest[*at..].starts_with("..")
                };
                let word =
                    &rest[..rest.char_indices().find(ends_word).map_or(rest.len(), |(at, _)| at)];
                let sign = SPELLED.iter().find(|(spelled, _)| spelled.eq_ignore_ascii_case(word));
                (
                    Some(
                        sign.map_or_else(
                            || Kind::Word(word.to_owned()),
                            |(_, sign)| Kind::Sign(sign),
                        ),
                    ),
                    word.len(),
                )
            }
        };
        tokens.extend(kind.map(|kind| Token { kind, column }));
        column += rest[..len].chars().count();
        rest = &rest[len..];
    }
    tokens.push(Token { kind: Kind::End, column });
    Ok(tokens)
}

/// The text between the marks, and the length with them. A backslash takes the next character as it is.
fn quoted(text: &str, mark: char) -> Option<(String, usize)> {
    let (mut characters, mut value) = (text.char_indices().skip(1), String::new());
    loop {
        match characters.next()? {
            (_, '\\') => value.push(characters.next()?.1),
            (at, c) if c == mark => return Some((value, at + 1)),
            (_, c) => value.push(c),
        }
    }
}
