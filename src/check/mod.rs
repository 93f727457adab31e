//! The conformance tester: UNH-IOL's full feature phase cases for targets, by their numbers there.
//!
//! A case is a function that plays an initiator on a [`connection::Station`] and returns early with a
//! [`Stop`]. It uses blocking sockets with time-outs, so that it reads like a transcript.

mod answer;
mod cases;
mod connection;
mod lab;
mod report;
mod requests;
mod text_exchange;
mod url;

use std::fmt::Display;

use crate::parse_error::ParseError;

pub use lab::{Lab, Options};
pub use report::{Report, Verdict, junit};
pub use url::TargetUrl;

/// One conformance test, under its UNH-IOL number.
pub struct Case {
    pub id: &'static str,
    pub title: &'static str,
    /// Of RFC 7143.
    pub clause: &'static str,
    needs: Needs,
    play: fn(&Lab) -> Step,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Needs {
    Nothing,
    /// It writes, or resets the target.
    Writes,
    /// It waits on the target's timers.
    Time,
}

/// Why a case ends before its last line.
#[derive(Debug)]
pub enum Stop {
    Fail {
        expected: String,
        got: String,
    },
    Unsupported(String),
    /// The target closed the connection or asked for a logout, which some cases allow.
    Ended {
        expected: String,
        how: &'static str,
    },
    Silent {
        expected: String,
    },
}

const CLOSED: &str = "closed the connection";

/// The result of a step in a case. `?` ends the case with the [`Stop`].
pub type Step<T = ()> = Result<T, Stop>;

fn fail<T>(expected: impl Display, got: impl Display) -> Step<T> {
    Err(Stop::Fail { expected: expected.to_string(), got: got.to_string() })
}

fn unsupported<T>(why: impl Display) -> Step<T> {
    Err(Stop::Unsupported(why.to_string()))
}

fn ensure(holds: bool, expected: impl Display, got: impl Display) -> Step {
    if holds { Ok(()) } else { fail(expected, got) }
}

fn equal<T: PartialEq + Display>(what: &str, got: T, expected: T) -> Step {
    ensure(got == expected, format_args!("{what} {expected}"), format_args!("{what} {got}"))
}

/// What a case makes of a target that ends the connection.
trait IfEnded {
    fn or_ended(self) -> Step;
    /// For where asking for a logout is not enough.
    fn or_closed(self) -> Step;
    fn unsupported_if_ended(self) -> Self;
}

impl<T> IfEnded for Step<T> {
    fn or_ended(self) -> Step {
        if matches!(self, Err(Stop::Ended { .. })) { Ok(()) } else { self.map(drop) }
    }

    fn or_closed(self) -> Step {
        if matches!(self, Err(Stop::Ended { how: CLOSED, .. })) { Ok(()) } else { self.map(drop) }
    }

    fn unsupported_if_ended(self) -> Self {
        if let Err(Stop::Ended { how, .. }) = self {
            unsupported(format_args!("the target {how}"))
        } else {
            self
        }
    }
}

/// Every case whose number is one of `only` or begins with it; all if `only` is empty.
pub fn select(only: &[String]) -> Result<Vec<&'static Case>, ParseError> {
    let is_under = |case: &Case, prefix: &String| {
        format!("{}.", case.id).starts_with(&format!("{}.", prefix.trim().trim_end_matches('.')))
    };
    let all = || cases::GROUPS.iter().copied().flatten();
    match only.iter().find(|prefix| !all().any(|case| is_under(case, prefix))) {
        Some(unknown) => {
            Err(ParseError::new(format!("there is no case {unknown}; they run from 1.1 to 18.2.2")))
        }
        None => Ok(all()
            .filter(|case| only.is_empty() || only.iter().any(|prefix| is_under(case, prefix)))
            .collect()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selects_by_whole_numbers() {
        let ids = |only: &str| {
            select(&[only.to_owned()]).unwrap().iter().map(|case| case.id).collect::<Vec<_>>()
        };
        assert_eq!(select(&[]).unwrap().len(), 87);
        assert_eq!(ids("1"), ["1.1", "1.2", "1.3.1", "1.3.2", "1.3.3"]);
        assert_eq!(ids("16.3.2"), ["16.3.2"]);
        assert!(select(&["19".to_owned()]).is_err());
    }
}
