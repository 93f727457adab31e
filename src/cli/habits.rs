//! Makes the command line take what people type from habit, and answer in its own terms.

use clap::error::ErrorKind;
use clap::{ArgMatches, Command};

use crate::table::Invalid;

/// Each command, with the words that other programs have for it.
const SYNONYMS: [(&str, &[&str]); 15] = [
    ("list", &["ls"]),
    ("add", &["create", "new"]),
    ("remove", &["rm", "del", "delete"]),
    ("close", &["kill"]),
    ("grow", &["resize"]),
    ("restore", &["undo", "rollback"]),
    ("route", &["routes"]),
    ("target", &["targets"]),
    ("lun", &["luns", "disk"]),
    ("rule", &["rules"]),
    ("sink", &["sinks"]),
    ("trunk", &["trunks"]),
    ("peer", &["peers"]),
    ("token", &["tokens"]),
    ("sessions", &["session"]),
];

pub fn with_synonyms(command: Command) -> Command {
    let synonyms = SYNONYMS.iter().find(|(name, _)| *name == command.get_name());
    let synonyms = synonyms.map(|(_, synonyms)| *synonyms).unwrap_or_default();
    command.aliases(synonyms).mut_subcommands(with_synonyms)
}

/// clap's message, without a secret that it would quote, and with the order of the arguments.
pub fn usage_error(error: &clap::Error, mut command: Command, arguments: &[String]) -> String {
    let mut message = error.to_string();
    for three in arguments.windows(3).filter(|three| three[0].ends_with("chap")) {
        let stray = format!("unexpected argument '{}' found", three[2]);
        if !three[2].starts_with("--") {
            message =
                message.replace(&stray, &format!("write {} USER%SECRET as one word", three[0]));
        }
    }
    for (_, rest) in arguments.iter().filter_map(|argument| argument.split_once('%')) {
        let secret = rest.rsplit_once('@').map_or(rest, |(secret, _)| secret);
        message = message.replace(&format!("%{secret}"), "%***");
    }
    if error.kind() == ErrorKind::ValueValidation && !message.contains(" for '--") {
        command.build();
        let deepest = (arguments.iter())
            .fold(&command, |command, word| command.find_subcommand(word).unwrap_or(command));
        message = message.replace("\n\n", &format!("\n\n{}\n\n", deepest.clone().render_usage()));
    }
    message
}

/// The switch names a key of the table, such as `target[3].lun[0].block_size`. Somebody who typed a
/// command knows it as `--block-size`.
pub fn in_terms_of_flags(invalid: &Invalid, command: &Command, given: &ArgMatches) -> String {
    if let Some((name, given)) = given.subcommand()
        && let Some(command) = command.find_subcommand(name)
    {
        return in_terms_of_flags(invalid, command, given);
    }
    const ENTRIES: [&str; 7] = ["route[", "target[", "lun[", "rule[", "sink[", "trunk[", "peer["];
    let is_entry = |part: &&str| ENTRIES.iter().any(|entry| part.starts_with(entry));
    let own_key = invalid.key.split('.').find(|part| !is_entry(part)).unwrap_or_default();
    let flag = own_key.split('[').next().unwrap_or_default().replace('_', "-");
    match command.get_arguments().any(|argument| argument.get_long() == Some(&flag)) {
        true => format!("--{flag}: {}", invalid.message),
        false => invalid.to_string(),
    }
}
