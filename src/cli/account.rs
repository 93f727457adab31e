//! CHAP accounts as the command line gives them. No message quotes one, since it may hold a secret.

use rand::distr::{Alphanumeric, SampleString};

use super::client::Client;
use super::{Failure, Outcome, output};
use crate::login::chap::Secret;
use crate::table::{Credentials, parse_target_name};

/// The most that Windows takes.
const MADE_LENGTH: usize = 16;

fn with_secret(account: &str) -> Option<Credentials> {
    let (user, secret) = account.split_once('%')?;
    Some(Credentials { user: user.to_owned(), secret: Some(Secret(secret.to_owned())) })
}

/// The secret is one that the upstream knows already, so making one up would be of no use.
pub fn of_upstream(flag: &str, account: Option<String>) -> Result<Option<Credentials>, Failure> {
    let wrong = || {
        Failure::BadInput(format!(
            "{flag}: write USER%SECRET, with a percent sign and the secret that the upstream has"
        ))
    };
    account.map(|account| with_secret(&account).ok_or_else(wrong)).transpose()
}

/// Reads `USER[%SECRET]`, and remembers the secrets that it had to make.
#[derive(Default)]
pub struct AccountReader(Vec<String>);

impl AccountReader {
    pub fn read(
        &mut self,
        flag: &str,
        accounts: impl IntoIterator<Item = String>,
    ) -> Result<Vec<Credentials>, Failure> {
        let read =
            |account: String| with_secret(&account).map_or_else(|| self.make(flag, account), Ok);
        accounts.into_iter().map(read).collect()
    }

    fn make(&mut self, flag: &str, user: String) -> Result<Credentials, Failure> {
        // Hosts often use their iSCSI name as their user, and that has a colon.
        let separator = user.trim().chars().find(|c| ":=/,; ".contains(*c));
        if let Some(separator) = separator.filter(|_| parse_target_name(&user).is_err()) {
            return Err(Failure::BadInput(format!(
                "{flag}: write USER%SECRET, with a percent sign and not \"{separator}\"; a user \
                 name with \"{separator}\" in it needs its secret given"
            )));
        }
        let secret = Alphanumeric.sample_string(&mut rand::rng(), MADE_LENGTH);
        self.0.push(format!("The secret of {user} is {secret}"));
        Ok(Credentials { user, secret: Some(Secret(secret)) })
    }

    /// A dry run stores no secret, so it shows none.
    pub fn print_made(self, client: &Client) -> Outcome {
        self.0.into_iter().filter(|_| !client.dry_run).try_for_each(output::line)
    }
}
