//! `iscsi://[USER%SECRET@]HOST[:PORT]/TARGET/LUN`, as libiscsi and QEMU write it.

use std::str::FromStr;

use crate::login::chap::{Account, Secret};
use crate::net::HostPort;
use crate::parse_error::ParseError;
use crate::pdu::IscsiName;
use crate::scsi::Lun;

/// The LUN to test, where to reach it, and the CHAP account to use.
#[derive(Clone, Debug)]
pub struct TargetUrl {
    pub account: Option<Account>,
    pub address: HostPort,
    pub target: IscsiName,
    pub lun: Lun,
}

/// Its errors never quote the whole URL, which may hold a secret.
impl FromStr for TargetUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let wrong =
            || ParseError::new("write the target as iscsi://[USER%SECRET@]HOST[:PORT]/TARGET/LUN");
        let rest = text.trim().strip_prefix("iscsi://").ok_or_else(wrong)?;
        let (account, place) =
            rest.rsplit_once('@').map_or((None, rest), |(account, place)| (Some(account), place));
        let account = account
            .map(|account| {
                account.split_once('%').or_else(|| account.split_once(':')).ok_or_else(wrong)
            })
            .transpose()?;
        let account = account.map(|(user, secret)| Account {
            user: user.to_owned(),
            secret: Secret(secret.to_owned()),
        });
        let [address, target, lun] = place.split('/').collect::<Vec<_>>()[..] else {
            return Err(wrong());
        };
        let lun = lun
            .parse()
            .ok()
            .filter(|lun| *lun < 16384)
            .map(Lun)
            .ok_or_else(|| ParseError::new("the LUN is a number from 0 to 16383"))?;
        Ok(Self {
            account,
            address: address.parse().map_err(|_| wrong())?,
            target: IscsiName::new(target)?,
            lun,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_may_hold_any_character() {
        let url: TargetUrl = "iscsi://me%a@b/c%d@[::1]/iqn.a:b/3".parse().unwrap();
        assert_eq!(url.account.unwrap().secret.0, "a@b/c%d");
        assert_eq!((url.address.to_string(), url.lun), ("[::1]:3260".to_owned(), Lun(3)));
        assert!("iscsi://host/iqn.a:b".parse::<TargetUrl>().is_err());
    }
}
