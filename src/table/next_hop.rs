//! Where a route relays logins to.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::{EntryName, Invalid};
use crate::net::savings::Features;
use crate::net::{Bind, Host, HostPort};
use crate::parse_error::ParseError;

/// A target's portal or another switch, to which a route relays logins.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct NextHop {
    /// `trunk:NAME` for a switch that dials this one. A request may leave that out.
    pub address: HopAddress,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bind: Option<Bind>,
    /// It is another switch, reached over TLS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trunk: Option<EntryName>,
    #[serde(flatten)]
    pub features: Features,
}

/// Where connections to a next hop come from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum HopAddress {
    Portal(HostPort),
    /// The switch of this trunk has dialled them. It is written `trunk:NAME`.
    Dialled(EntryName),
}

super::forms::written_as_string!(HopAddress);

impl HopAddress {
    pub fn portal(&self) -> Option<&HostPort> {
        if let Self::Portal(portal) = self { Some(portal) } else { None }
    }

    pub fn is_dialled(&self) -> bool {
        self.portal().is_none()
    }
}

impl FromStr for HopAddress {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        // A host may be called `trunk`.
        match (text.parse(), text.trim().strip_prefix("trunk:")) {
            (Err(_), Some(name)) => name.parse().map(Self::Dialled),
            (portal, _) => portal.map(Self::Portal),
        }
    }
}

impl fmt::Display for HopAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Portal(portal) => portal.fmt(f),
            Self::Dialled(trunk) => write!(f, "trunk:{trunk}"),
        }
    }
}

impl NextHop {
    /// Such a hop carries one connection at a time.
    pub fn has_fixed_port(&self) -> bool {
        self.bind.is_some_and(|bind| bind.0.port() != 0)
    }

    /// The same way to another portal.
    pub fn at(&self, portal: impl Into<HostPort>) -> Self {
        Self { address: HopAddress::Portal(portal.into()), ..self.clone() }
    }

    /// The same hop after its trunk has been renamed.
    pub fn by_trunk(&self, name: &EntryName) -> Self {
        let address = match &self.address {
            HopAddress::Dialled(_) => HopAddress::Dialled(name.clone()),
            portal => portal.clone(),
        };
        Self { address, trunk: Some(name.clone()), ..self.clone() }
    }

    pub(super) fn validate(&self) -> Result<(), Invalid> {
        if self.features.any() && self.trunk.is_none() {
            let key = if self.features.accelerate { "accelerate" } else { "compress" };
            return Err(Invalid::new(key, "it takes a switch at each end, so give `trunk` too"));
        }
        match (&self.address, self.bind) {
            (HopAddress::Dialled(_), Some(_)) => Err(Invalid::new(
                "bind",
                "a next hop that dials this switch takes no source address",
            )),
            (HopAddress::Dialled(name), _) if self.trunk.as_ref() != Some(name) => {
                Err(Invalid::new("trunk", format!("its address names the trunk {name}")))
            }
            (HopAddress::Portal(HostPort { host: Host::Ip(ip), .. }), bind) => {
                if ip.is_unspecified() || ip.is_multicast() {
                    return Err(Invalid::new(
                        "address",
                        format!("{ip} is not the address of one host"),
                    ));
                }
                bind.filter(|bind| bind.0.is_ipv4() != ip.is_ipv4()).map_or(Ok(()), |bind| {
                    let message =
                        format!("{bind} cannot reach {ip}: one is IPv4 and the other IPv6");
                    Err(Invalid::new("bind", message))
                })
            }
            _ => Ok(()),
        }
    }

    /// With other features it is still the same hop, with the same health and sessions.
    fn identity(&self) -> (&HopAddress, Option<Bind>, Option<&EntryName>) {
        (&self.address, self.bind, self.trunk.as_ref())
    }
}

impl PartialEq for NextHop {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for NextHop {}

impl Hash for NextHop {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl From<HopAddress> for NextHop {
    fn from(address: HopAddress) -> Self {
        let trunk =
            if let HopAddress::Dialled(name) = &address { Some(name.clone()) } else { None };
        Self { address, bind: None, trunk, features: Features::default() }
    }
}

impl From<HostPort> for NextHop {
    fn from(portal: HostPort) -> Self {
        HopAddress::Portal(portal).into()
    }
}

impl fmt::Display for NextHop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        self.bind.map_or(Ok(()), |bind| write!(f, " from {bind}"))?;
        let trunk = self.trunk.as_ref().filter(|_| !self.address.is_dialled());
        trunk.map_or(Ok(()), |trunk| write!(f, " by trunk {trunk}"))
    }
}

/// A next hop is a table of keys, or just its address.
impl<'de> Deserialize<'de> for NextHop {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Keys {
            address: Option<HopAddress>,
            bind: Option<Bind>,
            trunk: Option<EntryName>,
            #[serde(default)]
            accelerate: bool,
            #[serde(default)]
            compress: bool,
        }

        struct EitherForm;

        impl<'de> Visitor<'de> for EitherForm {
            type Value = NextHop;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("\"HOST:PORT\" or { address = \"HOST:PORT\" }")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<NextHop, E> {
                text.parse::<HopAddress>().map(NextHop::from).map_err(E::custom)
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<NextHop, A::Error> {
                let Keys { address, bind, trunk, accelerate, compress } =
                    Keys::deserialize(MapAccessDeserializer::new(map))?;
                let address = address.or_else(|| trunk.clone().map(HopAddress::Dialled));
                let hop =
                    NextHop::from(address.ok_or_else(|| de::Error::missing_field("address"))?);
                let features = Features { accelerate, compress };
                Ok(NextHop { bind, trunk: trunk.or(hop.trunk), features, address: hop.address })
            }
        }

        deserializer.deserialize_any(EitherForm)
    }
}
