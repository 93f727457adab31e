//! A route: who may reach which targets, and through which next hops.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::forms::{Scalar, any_number, is_default, one_or_more, upstream_name};
use super::next_hop::{HopAddress, NextHop};
use super::{AddressPattern, Credentials, EntryName, HostPattern, Invalid, NamePattern};
use crate::login::Key;
use crate::login::chap::Accounts;
use crate::net::savings::Features;
use crate::net::{Host, HostPort};
use crate::pdu::IscsiName;

const MAX_NEXT_HOPS: usize = 8;
/// The name of the route that an intercepted connection takes if the table has none for it.
pub const AS_ASKED: &str = "--intercept";

/// Which logins are relayed, and to which next hops.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub name: EntryName,
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub from: Vec<AddressPattern>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub initiator: Option<NamePattern>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<NamePattern>,
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub portal: Vec<AddressPattern>,
    /// The trunks over which a login must have come.
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub from_trunk: Vec<EntryName>,
    #[serde(deserialize_with = "one_or_more")]
    pub via: Vec<NextHop>,
    /// The name that `target` has at the next hops, if it is another.
    #[serde(default, with = "upstream_name", skip_serializing_if = "Option::is_none")]
    pub upstream_target: Option<IscsiName>,
    /// The addresses of next hops that get no sessions for now.
    #[serde(default, deserialize_with = "any_number", skip_serializing_if = "Vec::is_empty")]
    pub drained: Vec<HopAddress>,
    /// Where a next hop may redirect a login, besides its own host.
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub redirects: Vec<HostPattern>,
    /// What a normal login must have agreed on.
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub require: Vec<Requirement>,
    /// The most that keys may be negotiated to.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub cap: BTreeMap<String, Scalar>,
    /// Whether a violation of the protocol ends a session.
    #[serde(default, skip_serializing_if = "is_default")]
    pub strict: bool,
    /// The accounts by which the switch itself authenticates initiators.
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub chap: Vec<Credentials>,
    /// What it proves itself to them with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mutual_chap: Option<Credentials>,
    /// What it logs in upstream with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upstream_chap: Option<Credentials>,
    /// What the upstream must prove itself with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upstream_mutual_chap: Option<Credentials>,
}

/// Something that a route demands of every login.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Requirement {
    HeaderDigest,
    DataDigest,
    Chap,
}

super::forms::written_as_word!(Requirement);

/// Who is logging in, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Arrival {
    pub from: SocketAddr,
    /// The switch's address on this connection.
    pub portal: SocketAddr,
    pub initiator: IscsiName,
    pub trunk: Option<String>,
}

/// The key of a route that a login fails to match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    From,
    Initiator,
    Portal,
    Target,
    Trunk,
}

impl Route {
    /// A route that matches every login.
    pub fn catch_all(name: EntryName, via: Vec<NextHop>) -> Self {
        let (from, portal, redirects) = (Vec::new(), Vec::new(), Vec::new());
        Self {
            name,
            from,
            initiator: None,
            target: None,
            portal,
            via,
            upstream_target: None,
            redirects,
            require: Vec::new(),
            cap: BTreeMap::new(),
            strict: false,
            from_trunk: Vec::new(),
            drained: Vec::new(),
            chap: Vec::new(),
            mutual_chap: None,
            upstream_chap: None,
            upstream_mutual_chap: None,
        }
    }

    /// It leads to the address that an intercepted host asked for.
    pub fn as_asked(address: SocketAddr) -> Self {
        Self::catch_all(EntryName::of_flag("intercept"), vec![HostPort::from(address).into()])
    }

    pub fn is_as_asked(&self) -> bool {
        self.name.as_str() == AS_ASKED
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        if !(1..=MAX_NEXT_HOPS).contains(&self.via.len()) {
            return Err(Invalid::new("via", format!("a route has 1 to {MAX_NEXT_HOPS} next hops")));
        }
        if let Some(address) =
            self.drained.iter().find(|address| self.via.iter().all(|hop| hop.address != **address))
        {
            return Err(Invalid::new(
                "drained",
                format!("{address} is not a next hop of this route"),
            ));
        }
        if self.upstream_target.is_some() && self.only_target().is_none() {
            let message = "it renames one target, so give `target` too: the name that hosts use, without wildcards";
            return Err(Invalid::new("upstream_target", message));
        }
        self.validate_accounts()?;
        for (name, value) in &self.cap {
            let wrong = |why: String| Invalid::new(format!("cap.{name}"), why);
            let cappable: Vec<_> =
                Key::ALL.iter().filter(|key| key.can_be_capped()).map(|key| key.name()).collect();
            let key = Key::as_written(name).filter(|key| key.can_be_capped()).ok_or_else(|| {
                wrong(format!("only these can be capped: {}", cappable.join(", ")))
            })?;
            key.parse(&value.0).ok_or_else(|| wrong(format!("{name} cannot be {}", value.0)))?;
        }
        for (index, hop) in self.via.iter().enumerate() {
            hop.validate().map_err(|invalid| invalid.inside(&format!("via[{index}]")))?;
        }
        Ok(())
    }

    fn validate_accounts(&self) -> Result<(), Invalid> {
        for (index, account) in self.chap.iter().enumerate() {
            let is_new = self.chap[..index].iter().all(|earlier| earlier.user != account.user);
            let unique =
                is_new.then_some(()).ok_or_else(|| Invalid::new("user", "it is listed twice"));
            account
                .validate()
                .and(unique)
                .map_err(|invalid| invalid.inside(&format!("chap[{index}]")))?;
        }
        for (key, account, lacks) in [
            ("mutual_chap", &self.mutual_chap, self.chap.is_empty().then_some("chap")),
            ("upstream_chap", &self.upstream_chap, None),
            (
                "upstream_mutual_chap",
                &self.upstream_mutual_chap,
                self.upstream_chap.is_none().then_some("upstream_chap"),
            ),
        ] {
            let Some(account) = account else { continue };
            lacks
                .map_or(Ok(()), |other| Err(Invalid::new(key, format!("it needs {other} too"))))?;
            account.validate().map_err(|invalid| invalid.inside(key))?;
        }
        Ok(())
    }

    /// The one target that it matches, if it has no wildcard.
    pub fn only_target(&self) -> Option<&IscsiName> {
        self.target.as_ref()?.exact()
    }

    /// What its next hops call a target that it matches.
    pub fn name_upstream<'a>(&'a self, target: &'a IscsiName) -> &'a IscsiName {
        self.upstream_target.as_ref().unwrap_or(target)
    }

    /// Whether the switch takes part in authentication, rather than pass it through.
    pub fn terminates(&self) -> bool {
        !self.chap.is_empty() || self.upstream_chap.is_some()
    }

    pub fn accounts(&self) -> Vec<Accounts> {
        let target = self.mutual_chap.as_ref().and_then(Credentials::account);
        let known =
            self.chap.iter().map(|chap| chap.account().expect("a stored account has its secret"));
        known.map(|initiator| Accounts { initiator, target: target.clone() }).collect()
    }

    pub fn upstream_accounts(&self) -> Option<Accounts> {
        let target = self.upstream_mutual_chap.as_ref().and_then(Credentials::account);
        Some(Accounts { initiator: self.upstream_chap.as_ref()?.account()?, target })
    }

    /// Whether it serves an initiator that has proved to be `user`, or nobody.
    pub fn serves(&self, user: Option<&str>) -> bool {
        self.chap.is_empty() || self.chap.iter().any(|chap| Some(chap.user.as_str()) == user)
    }

    /// What it asks of the trunk to one of its next hops.
    pub fn features_of(&self, hop: &NextHop) -> Features {
        self.via.iter().find(|own| *own == hop).map(|own| own.features).unwrap_or_default()
    }

    pub fn is_drained(&self, hop: &NextHop) -> bool {
        self.drained.contains(&hop.address)
    }

    /// A first burst is never longer than a burst (RFC 7143, 13.14).
    pub fn cap_of(&self, key: Key) -> Option<u32> {
        let cap = |key: Key| {
            key.parse(&self.cap.iter().find(|(name, _)| Key::as_written(name) == Some(key))?.1.0)
        };
        [cap(key), cap(Key::MaxBurstLength).filter(|_| key == Key::FirstBurstLength)]
            .into_iter()
            .flatten()
            .min()
    }

    /// The keys that this login fails, lazily. Without a target, that key is not judged.
    pub fn mismatches<'a>(
        &'a self,
        arrival: &'a Arrival,
        target: Option<&'a IscsiName>,
    ) -> impl Iterator<Item = Mismatch> + 'a {
        use Mismatch::*;
        let passes = move |key: &Mismatch| match key {
            Target => target.is_none_or(|target| self.covers_target(target)),
            Initiator => self.initiator.as_ref().is_none_or(|p| p.matches(&arrival.initiator)),
            From => self.from.is_empty() || self.from.iter().any(|p| p.matches(arrival.from)),
            Trunk => {
                self.from_trunk.is_empty()
                    || arrival
                        .trunk
                        .as_ref()
                        .is_some_and(|trunk| self.from_trunk.iter().any(|name| name.is(trunk)))
            }
            Portal => {
                self.portal.is_empty()
                    || self.portal.iter().any(|p| p.as_portal().matches(arrival.portal))
            }
        };
        [Target, Initiator, From, Portal, Trunk].into_iter().filter(move |key| !passes(key))
    }

    pub fn admits(&self, arrival: &Arrival, target: Option<&IscsiName>) -> bool {
        self.mismatches(arrival, target).next().is_none()
    }

    /// Whether it surely matches every login from `source` that `other` matches.
    pub fn covers(&self, other: &Self, source: &AddressPattern) -> bool {
        let covers_name = |own: &Option<NamePattern>, other: &Option<NamePattern>| {
            own.as_ref().is_none_or(|own| {
                own.matches_everything() || other.as_ref().is_some_and(|other| own.covers(other))
            })
        };
        let has_portal = |portal: &AddressPattern| {
            self.portal.iter().any(|own| own.as_portal().covers(&portal.as_portal()))
        };
        let has_trunk = |name: &EntryName| self.from_trunk.iter().any(|own| own.is(name.as_str()));
        covers_name(&self.target, &other.target)
            && covers_name(&self.initiator, &other.initiator)
            && (self.from.is_empty() || self.from.iter().any(|own| own.covers(source)))
            && (self.portal.is_empty()
                || (!other.portal.is_empty() && other.portal.iter().all(has_portal)))
            && (self.from_trunk.is_empty()
                || (!other.from_trunk.is_empty() && other.from_trunk.iter().all(has_trunk)))
    }

    /// Whether some login plainly matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        fn meet<T>(own: &[T], other: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
            let meets = |a| other.iter().any(|b| covers(a, b) || covers(b, a));
            own.is_empty() || other.is_empty() || own.iter().any(meets)
        }
        meet(self.target.as_slice(), other.target.as_slice(), NamePattern::covers)
            && meet(self.initiator.as_slice(), other.initiator.as_slice(), NamePattern::covers)
            && meet(&self.from, &other.from, AddressPattern::covers)
            && meet(&self.portal, &other.portal, |a, b| a.as_portal().covers(&b.as_portal()))
            && meet(&self.from_trunk, &other.from_trunk, |a, b| a.is(b.as_str()))
    }

    pub fn covers_target(&self, target: &IscsiName) -> bool {
        self.target.as_ref().is_none_or(|pattern| pattern.matches(target))
    }

    /// Whether `redirects` lists the host as it was named, or the address that it resolved to.
    pub fn allows_redirect(&self, named: &Host, resolved: SocketAddr) -> bool {
        self.redirects.iter().any(|pattern| match pattern {
            HostPattern::Addresses(addresses) => addresses.matches(resolved),
            HostPattern::Name(name) => name == named,
        })
    }
}

/// Next hops are equal whatever their features, so those are compared here.
impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        macro_rules! are_equal {
            ($($field:ident),*) => {{
                let Self { $($field),* } = self;
                $(*$field == other.$field)&&*
            }};
        }
        self.via.iter().zip(&other.via).all(|(own, other)| own.features == other.features)
            && are_equal!(
                name,
                from,
                initiator,
                target,
                portal,
                from_trunk,
                via,
                upstream_target,
                drained,
                redirects,
                require,
                cap,
                strict,
                chap,
                mutual_chap,
                upstream_chap,
                upstream_mutual_chap
            )
    }
}
