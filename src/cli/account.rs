//! CHAP accounts as the command line gives them.

use rand::distr::{Alphanumeric, SampleString};

use super::{Outcome, output};
use crate::login::chap::Secret;
use crate::table::Credentials;

/// The most that Windows takes.
const MADE_LENGTH: usize = 16;

/// Reads `USER[%SECRET]`, and remembers the secrets that it had to make.
#[derive(Default)]
pub struct AccountReader(Vec<String>);

impl AccountReader {
    pub fn read(&mut self, account: String) -> Credentials {
        let made = Alphanumeric.sample_string(&mut rand::rng(), MADE_LENGTH);
        let (user, secret) = account.split_once('%').unwrap_or((&account, &made));
        self.0.extend((secret == made).then(|| format!("The secret of {user} is {secret}")));
        Credentials { user: user.to_owned(), secret: Some(Secret(secret.to_owned())) }
    }

    pub fn print_made(self) -> Outcome {
        self.0.into_iter().try_for_each(output::line)
    }
}
