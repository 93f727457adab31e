use super::{Failure, Outcome, output};
use crate::filter::Filter;
use crate::printable::Printable;
use crate::trace::FIELDS;

/// How much of a filter is quoted on each side of an error.
const CONTEXT_CHARS: usize = 60;

/// The arguments of `fields`.
#[derive(clap::Args)]
pub struct Fields {
    /// Only the fields whose name or description has this word
    word: Option<String>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl Fields {
    pub fn run(self) -> Outcome {
        let word = self.word.unwrap_or_default().to_lowercase();
        let fields = FIELDS.iter().filter(|field| {
            format!("{} {}", field.name, field.help).to_lowercase().contains(&word)
        });
        if self.json {
            return output::json(&fields.collect::<Vec<_>>());
        }
        let rows =
            fields.map(|field| [field.name, field.kind.name(), field.help].map(str::to_owned));
        output::table(["FIELD", "TYPE", "MEANING"], rows, "No field has that word.")
    }
}

/// Compiles a filter from the command line, and points at what is wrong with it.
pub fn compile(text: Option<&str>) -> Result<Option<Filter>, Failure> {
    let Some(text) = text.filter(|text| !text.trim().is_empty()) else { return Ok(None) };
    text.parse().map(Some).map_err(|error: crate::filter::FilterError| {
        let quote = |from: usize, len| {
            Printable(text.chars().skip(from).take(len).collect::<String>()).to_string()
        };
        let at = error.column - 1;
        let before = quote(at.saturating_sub(CONTEXT_CHARS), at.min(CONTEXT_CHARS));
        eprintln!(
            "  {before}{}\n  {}^",
            quote(at, CONTEXT_CHARS),
            " ".repeat(before.chars().count())
        );
        Failure::BadInput(format!("filter, {error}"))
    })
}
