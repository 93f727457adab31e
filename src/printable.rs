//! Keeps text from users or the wire from acting on a terminal or forging a log line.

use std::fmt::{self, Write};

/// Displays a value with its control and invisible characters escaped.
pub struct Printable<T>(pub T);

impl<T: fmt::Display> fmt::Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(Escaping(f), "{}", self.0)
    }
}

struct Escaping<'a, 'b>(&'a mut fmt::Formatter<'b>);

impl Write for Escaping<'_, '_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if is_plain(text.as_bytes()) {
            return self.0.write_str(text);
        }
        text.chars().try_for_each(|c| match is_hidden(c) {
            true => write!(self.0, "{}", c.escape_default()),
            false => self.0.write_char(c),
        })
    }
}

/// Whether UTF-8 is printable ASCII and "µ", as nearly all is. Without an early exit, the test is vectorised.
pub fn is_plain(text: &[u8]) -> bool {
    text.iter().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~' | 0xc2 | 0xb5))
}

/// Controls, line separators, and the marks that are invisible or reorder what follows them.
pub fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// Escapes what JSON lets through but a terminal acts on. The value stays the same.
pub fn json(serialized: String) -> String {
    let needs_escape = |c: char| c > '~' && is_hidden(c);
    if is_plain(serialized.as_bytes()) || !serialized.contains(needs_escape) {
        return serialized;
    }
    let escape = |c: char| match needs_escape(c) {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.to_string(),
    };
    serialized.chars().map(escape).collect()
}

/// A latency in the unit that suits it, to two or three digits.
pub fn seconds(time: f64) -> String {
    match time {
        1.0.. => format!("{time:.1} s"),
        0.01.. => format!("{:.0} ms", time * 1e3),
        0.001.. => format!("{:.1} ms", time * 1e3),
        _ => format!("{:.0} µs", time * 1e6),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_controls_and_keeps_other_scripts() {
        let shown = Printable("a\x1b[2J\nb\u{9b}\u{202e}é磁").to_string();
        assert_eq!(shown, r"a\u{1b}[2J\nb\u{9b}\u{202e}é磁");
    }

    #[test]
    fn json_keeps_its_value() {
        let text = "a\u{9b}\u{7f}\u{2028}\n";
        let escaped = json(serde_json::to_string(text).unwrap());
        assert!(escaped.is_ascii() && !escaped.contains('\u{7f}'));
        assert_eq!(serde_json::from_str::<String>(&escaped).unwrap(), text);
    }
}
