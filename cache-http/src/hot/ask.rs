//! What a request between nodes says of copies. A node of an earlier release drops the field, and
//! answers as it would any other request.

use cluster::NodeId;

use super::heat::Demand;

pub(crate) const ASK_FIELD: &str = "Hashroute-Copy";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ask {
    /// To the home: say so if the URL is hot.
    Relay,
    /// To the home, from a node that copies it.
    Home(CopyRequest),
    /// To the node before this `place` in the chain.
    Peer { place: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CopyRequest {
    pub(crate) node: NodeId,
    /// It takes a referral only if its place is below this. So each step along a chain lowers the
    /// bound, and no request goes round in a circle, whatever the homes say.
    pub(crate) below: u16,
    /// What its clients have asked for since it last said.
    pub(crate) demand: Demand,
    /// The version that it holds.
    pub(crate) held: Option<u64>,
}

/// The bound of a request that is made for a client.
pub(crate) const ANY_PLACE: u16 = u16::MAX;

/// The part that a node which is not the home plays for one request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// Only what the strategy says.
    #[default]
    Plain,
    /// It relays, and would copy the URL if that is hot.
    Willing,
    /// It answers from a copy, which it gets by a referral only from a place `below` this.
    Copier { below: u16 },
}

impl Ask {
    #[inline]
    pub(crate) fn read(field: &[u8]) -> Option<Self> {
        if field == b"relay" {
            return Some(Self::Relay);
        }
        let (kind, numbers) = str::from_utf8(field).ok()?.split_once(' ')?;
        let mut numbers = numbers.split(' ');
        let mut next = || numbers.next()?.parse::<u64>().ok();
        let first = next()?.try_into().ok()?;
        match kind {
            "peer" => Some(Self::Peer { place: first }),
            "home" => Some(Self::Home(CopyRequest {
                node: first,
                below: next()?.try_into().ok()?,
                demand: Demand {
                    requests: next()?,
                    bytes: next()?,
                },
                held: next(),
            })),
            _ => None,
        }
    }

    pub(crate) fn to_field(self) -> String {
        match self {
            Self::Relay => "relay".into(),
            Self::Peer { place } => format!("peer {place}"),
            Self::Home(CopyRequest {
                node,
                below,
                demand: Demand { requests, bytes },
                held,
            }) => {
                let held = held.map(|held| format!(" {held}")).unwrap_or_default();
                format!("home {node} {below} {requests} {bytes}{held}")
            }
        }
    }
}
