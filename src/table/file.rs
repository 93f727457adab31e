//! Tables as TOML files.

use std::borrow::Cow;
use std::fmt::Write;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;

use super::{Invalid, MAX_DOCUMENT, Table};

/// What is wrong with a table's text, and on which line. It never quotes the line, which may hold a
/// secret.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {invalid}")]
pub struct FileError {
    pub line: usize,
    pub invalid: Invalid,
}

/// Why a file does not yield a table.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot read {path}: {source}")]
    Read { path: PathBuf, source: io::Error },
    #[error("{0} is over the limit of {mib} MiB", mib = MAX_DOCUMENT >> 20)]
    TooLarge(PathBuf),
    #[error(
        "{0} is empty, as after a failed export, and would remove the whole table; if that is \
         meant, write `route = []` in it or use `apply --allow-empty`"
    )]
    Blank(PathBuf),
    #[error("{path}, {source}")]
    Invalid { path: PathBuf, source: FileError },
}

/// A table, and the file that it came from.
pub struct Source {
    pub table: Table,
    /// It has no key at all, only space and comments.
    pub is_blank: bool,
    path: PathBuf,
    text: String,
}

impl Source {
    /// Its table, unless the file is blank and `current` has something to lose.
    pub fn replacing(&self, current: &Table) -> Result<&Table, LoadError> {
        match self.is_blank && *current != Table::default() {
            true => Err(LoadError::Blank(self.path.clone())),
            false => Ok(&self.table),
        }
    }

    /// Adds the file and the line to a fault that was found only when the table was applied.
    pub fn blame(&self, invalid: Invalid) -> LoadError {
        LoadError::Invalid {
            path: self.path.clone(),
            source: FileError::at_key(&self.text, invalid),
        }
    }
}

impl FileError {
    fn at_key(text: &str, invalid: Invalid) -> Self {
        Self { line: line_at(text.as_bytes(), locate(text, &invalid.key).unwrap_or(0)), invalid }
    }
}

/// Reads a table from a file, or from standard input if the path is `-`.
pub fn load(path: &Path) -> Result<Source, LoadError> {
    let mut bytes = Vec::new();
    let source: io::Result<Box<dyn Read>> = match path.to_str() {
        Some("-") => Ok(Box::new(io::stdin())),
        _ => std::fs::File::open(path).map(|file| Box::new(file) as _),
    };
    source
        .and_then(|source| source.take(MAX_DOCUMENT as u64 + 1).read_to_end(&mut bytes))
        .map_err(|source| LoadError::Read { path: path.to_owned(), source })?;
    if bytes.len() > MAX_DOCUMENT {
        return Err(LoadError::TooLarge(path.to_owned()));
    }
    let table =
        parse(&bytes).map_err(|source| LoadError::Invalid { path: path.to_owned(), source })?;
    let text = decode(&bytes).unwrap_or_default().into_owned();
    let is_blank = text.lines().map(str::trim).all(|line| line.is_empty() || line.starts_with('#'));
    Ok(Source { table, is_blank, path: path.to_owned(), text })
}

pub fn parse(bytes: &[u8]) -> Result<Table, FileError> {
    let text = decode(bytes)?;
    let syntax = |error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        let is_curly =
            text.get(offset..).is_some_and(|rest| rest.starts_with(['“', '”', '„', '‘', '’']));
        let message = match error.message() {
            _ if is_curly => "these are typographic quotes; write \" or '",
            // A bare word is taken for the boolean or the number that starts like it.
            guess if guess.starts_with("invalid boolean") || guess.starts_with("invalid float") => {
                "write text in quotes, and a boolean as true or false"
            }
            other => other,
        };
        let invalid = Invalid::new(key_on_line(&text, offset), message);
        FileError { line: line_at(text.as_bytes(), offset), invalid }
    };
    let reader = toml::Deserializer::parse(&text).map_err(syntax)?;
    let table: Table = serde_path_to_error::deserialize(reader).map_err(|error| {
        let invalid = Invalid::at_path(error.path(), error.inner().message());
        let offset = error.inner().span().map(|span| span.start).max(locate(&text, &invalid.key));
        FileError { line: line_at(text.as_bytes(), offset.unwrap_or(0)), invalid }
    })?;
    table.validate().map_err(|invalid| FileError::at_key(&text, invalid))?;
    Ok(table)
}

/// UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page cannot be told from
/// another, so its characters are accepted only in comments, where they mean nothing.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, FileError> {
    let unmarked = match bytes {
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    let (text, encoding, damaged) = unmarked.decode(bytes);
    let text = match text.contains('\r') {
        true => text.replace("\r\n", "\n").replace('\r', "\n").into(),
        false => text,
    };
    if damaged && let Some(offset) = undecodable_outside_comments(&text) {
        let message = format!("this is not {}; save the file as UTF-8", encoding.name());
        let invalid = Invalid::new(key_on_line(&text, offset), message);
        return Err(FileError { line: line_at(text.as_bytes(), offset), invalid });
    }
    Ok(with_plain_spaces(text))
}

/// Text that was pasted from a web page or a chat has no-break and zero-width spaces. Outside strings
/// and comments they become plain ones.
fn with_plain_spaces(text: Cow<'_, str>) -> Cow<'_, str> {
    let is_odd = |c: char| {
        !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{2060}' | '\u{feff}'))
    };
    if !text.contains(is_odd) {
        return text;
    }
    // One space for each byte, so that a token is at the same place in both texts.
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        plain.extend(std::iter::repeat_n(
            if is_odd(c) { ' ' } else { c },
            if is_odd(c) { c.len_utf8() } else { 1 },
        ));
    }
    let piece = |token: toml_parser::lexer::Token| {
        let source = if token.kind() == TokenKind::Whitespace { &plain } else { &*text };
        source.get(token.span().start()..token.span().end()).unwrap_or_default()
    };
    toml_parser::Source::new(&plain).lex().map(piece).collect::<String>().into()
}

fn undecodable_outside_comments(text: &str) -> Option<usize> {
    let tokens = toml_parser::Source::new(text).lex();
    let mut meaningful = tokens.filter(|token| token.kind() != TokenKind::Comment);
    meaningful.find_map(|token| {
        let start = token.span().start();
        Some(start + text.get(start..token.span().end())?.find(char::REPLACEMENT_CHARACTER)?)
    })
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// The key that starts the line, for errors that come before there is a tree of keys.
fn key_on_line(text: &str, offset: usize) -> &str {
    let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1).unwrap_or("");
    let key = line.split_once('=').map_or("", |(key, _)| key.trim());
    if key.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c)) { key } else { "" }
}

/// Where the value of a key such as `route[2].via` starts, or else the nearest one around it.
fn locate(text: &str, key: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut offset) = (&root, None);
    for step in key.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
        let inner = match step.parse::<usize>() {
            // One value may stand for a list.
            Ok(_) if !value.is_array() => continue,
            Ok(index) => value.get(index),
            Err(_) => value.get(step),
        };
        let Some(inner) = inner else { break };
        (value, offset) = (inner.get_ref(), Some(inner.span().start));
    }
    offset
}

/// The table as a file that [`parse`] takes.
pub fn render(table: &Table) -> String {
    let mut text = String::new();
    for (kind, mut entry) in entries(table) {
        let luns = take_luns(&mut entry);
        let _ = writeln!(text, "{}[[{kind}]]", if text.is_empty() { "" } else { "\n" });
        for (key, value) in &entry {
            let _ = writeln!(text, "{key} = {value}");
        }
        for lun in luns.iter().filter_map(toml::Value::as_table) {
            let _ = write!(text, "[[{kind}.lun]]\n{lun}");
        }
    }
    text
}

/// A target's LUNs are too long for one line.
pub(super) fn take_luns(entry: &mut toml::Table) -> Vec<toml::Value> {
    entry.remove("lun").and_then(|luns| luns.try_into().ok()).unwrap_or_default()
}

/// Every entry with its kind, as plain keys and values.
pub(super) fn entries(table: &Table) -> Vec<(String, toml::Table)> {
    let kinds = toml::Table::try_from(table).expect("the model has only types that TOML has");
    let mut entries = Vec::new();
    for (kind, list) in kinds {
        let toml::Value::Array(list) = list else { continue };
        entries.extend(list.into_iter().filter_map(|entry| match entry {
            toml::Value::Table(keys) => Some((kind.clone(), keys)),
            _ => None,
        }));
    }
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = r#"[[route]]
name = "zürich"
from = ["192.0.2.0/24"]
initiator = "iqn.1991-05.com.microsoft:*"
via = [{ address = "198.51.100.5:3260", bind = "198.51.100.1" }, { address = "b.example.com:3260" }]
"#;

    fn error(text: &str) -> String {
        parse(text.as_bytes()).unwrap_err().to_string()
    }

    #[test]
    fn renders_what_it_read() {
        assert_eq!(render(&parse(CLEAN.as_bytes()).unwrap()), CLEAN);
        assert_eq!(parse(render(&Table::default()).as_bytes()).unwrap(), Table::default());
    }

    #[test]
    fn reads_files_as_windows_saves_them() {
        let crlf = CLEAN.replace('\n', "\r\n");
        let marked = format!("\u{feff}{crlf}");
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big_unmarked: Vec<u8> = crlf.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let latin_comment = [b"# Z\xfcrich\n", CLEAN.as_bytes()].concat();
        for bytes in [marked.as_bytes(), &little, &big_unmarked, &latin_comment] {
            assert_eq!(render(&parse(bytes).unwrap()), CLEAN);
        }
    }

    #[test]
    fn reads_pasted_spaces_as_plain_ones_but_leaves_strings_alone() {
        for odd in ["\u{a0}", "\u{202f}", "\u{3000}", " \u{200b}"] {
            let pasted = CLEAN.replace(' ', odd).replace('\n', &format!("{odd}\n{odd}"));
            assert_eq!(render(&parse(pasted.as_bytes()).unwrap()), CLEAN);
        }
        let table = parse("[route]\nname =\u{a0}'a\u{a0}b'\nvia = 'a'".as_bytes()).unwrap();
        assert_eq!(table.routes[0].name.as_str(), "a\u{a0}b");
    }

    #[test]
    fn a_table_cannot_grow_past_what_a_file_may_hold_but_may_shrink_toward_it() {
        let (table, empty) = (parse(CLEAN.as_bytes()).unwrap(), Table::default());
        let size = CLEAN.len().max(serde_json::to_string(&table).unwrap().len());
        assert!(table.check_size(&empty, size).is_ok());
        assert!(table.check_size(&empty, size - 1).is_err());
        let larger = parse(CLEAN.replace("zürich", "zürich-west").as_bytes()).unwrap();
        assert!(table.check_size(&larger, 100).is_ok() && larger.check_size(&table, 100).is_err());
    }

    #[test]
    fn does_not_guess_a_code_page() {
        let error = parse(b"[[route]]\nname = \"#z\xfcrich\"\nvia = \"a\"").unwrap_err();
        assert_eq!(error.to_string(), "line 2: name: this is not UTF-8; save the file as UTF-8");
    }

    #[test]
    fn takes_one_value_for_a_list() {
        let table = parse(b"[route]\nname = ' a '\nfrom = ' 10.0.0.1 '\nvia = 'Host'").unwrap();
        let expected =
            "[[route]]\nname = \"a\"\nfrom = [\"10.0.0.1\"]\nvia = [{ address = \"host:3260\" }]\n";
        assert_eq!(render(&table), expected);
    }

    #[test]
    fn takes_words_in_any_case_and_with_stray_spaces() {
        let rendered = |text: &str| render(&parse(text.as_bytes()).unwrap());
        let table = "[route]\nname = 'a'\nvia = 'a'\nrequire = 'CHAP'\nchap = { user = 'U' }\n[target]\nname = 'iqn.a'\nlun = { id = 0, path = 'P' }";
        let untidy =
            table.replace("'CHAP'", "' Chap '").replace("'U'", "'U '").replace("'P'", "' P '");
        assert_eq!(rendered(&untidy), rendered(&table.replace("CHAP", "chap")));
    }

    #[test]
    fn a_misplaced_secret_is_not_quoted() {
        for line in [
            "via = 'b'\nchap = 'u%hush'",
            "via = 'b'\nupstream_chap = 'u%hush'",
            "via = 'iscsi://u%hush@b'",
        ] {
            let told = error(&format!("[[route]]\nname = 'a'\n{line}"));
            assert!(told.contains("route[0].") && !told.contains("hush"), "{told}");
        }
    }

    #[test]
    fn errors_name_the_line_and_the_key() {
        for (rest, expected) in [
            ("via = 'b'\ntaget = 'x'", "line 7: route[1].taget: unknown field `taget`"),
            ("via = 'b'\nfrom = [\n'10.0.0.0/8',\n'10.0.0.0/40']", "line 9: route[1].from[1]: "),
            ("via = []", "line 6: route[1].via: the list is empty"),
            ("via = { address = '::1', bind = '10.0.0.1' }", "line 6: route[1].via[0].bind: "),
            ("", "line 4: route[1]: missing field `via`"),
            ("via = b", "line 6: via: "),
            ("via = tape", "line 6: via: write text in quotes"),
            ("via = “b”", "line 6: via: these are typographic quotes"),
            (
                "via = 'b'\n[[route]]\nname = 'A'\nvia = 'c'",
                "line 8: route[2].name: there is already",
            ),
        ] {
            let told =
                error(&format!("[[route]]\nname = 'a'\nvia = 'a'\n[[route]]\nname = 'b'\n{rest}"));
            assert!(told.starts_with(expected), "{told}");
        }
    }
}
