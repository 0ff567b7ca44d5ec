//! Control commands and their responses.

use crate::tlv::{self, kind::NAME};
use crate::{Malformed, Name, name};

/// The status codes of a [`response`].
pub mod status {
    /// It is done.
    pub const OK: u64 = 200;
    /// The command is malformed.
    pub const BAD_REQUEST: u64 = 400;
    /// This face may not do that.
    pub const FORBIDDEN: u64 = 403;
    /// There is no such face.
    pub const GONE: u64 = 410;
    /// The prefix is too long.
    pub const TOO_LONG: u64 = 414;
    /// There is no such command.
    pub const NOT_IMPLEMENTED: u64 = 501;
    /// A table is full.
    pub const UNAVAILABLE: u64 = 503;
}

const CONTROL_RESPONSE: u32 = 101;
const STATUS_CODE: u32 = 102;
const STATUS_TEXT: u32 = 103;
const CONTROL_PARAMETERS: u32 = 104;
pub(super) const FACE_ID: u32 = 105;
pub(super) const COST: u32 = 106;
pub(super) const FLAGS: u32 = 108;
pub(super) const EXPIRATION_PERIOD: u32 = 109;
pub(super) const ORIGIN: u32 = 111;

/// A name under `/localhost/nfd` or `/localhop/nfd`. The two formats of signed Interest differ only
/// after the argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// Such as `rib`. Empty if the name ends before it, like the next two.
    pub module: &'a [u8],
    /// Such as `register` or `list`.
    pub verb: &'a [u8],
    /// A command's parameters, or a query's filter.
    pub argument: &'a [u8],
}

impl<'a> Request<'a> {
    /// The request that this name makes, if it is for the forwarder.
    pub fn of(name: &'a [u8]) -> Option<Self> {
        if !name::is_localhost(name) && !name::is_localhop(name) {
            return None;
        }
        let mut values = name::components(name).skip(1).map(|(_, value)| value);
        let [nfd, module, verb, argument] = [(); 4].map(|()| values.next().unwrap_or_default());
        (nfd == b"nfd").then_some(Self {
            module,
            verb,
            argument,
        })
    }
}

/// The fields that the commands on routes have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ControlParameters {
    /// The prefix.
    pub name: Option<Name>,
    /// The face. If absent or 0, the one that the command came by.
    pub face: Option<u64>,
    /// Who made the route: 0 for an application.
    pub origin: Option<u64>,
    /// The cheapest route is tried first.
    pub cost: Option<u64>,
    /// How the route is inherited.
    pub flags: Option<u64>,
    /// How long the route lasts.
    pub expiration_ms: Option<u64>,
}

impl ControlParameters {
    /// Parses a command's argument. Other commands' fields are skipped.
    pub fn parse(argument: &[u8]) -> Result<Self, Malformed> {
        let mut fields = tlv::only(argument, CONTROL_PARAMETERS)?;
        let mut parameters = Self::default();
        while !fields.is_empty() {
            match tlv::take(&mut fields)? {
                (NAME, value) => parameters.name = Some(Name::from_bytes(value)?),
                (FACE_ID, value) => parameters.face = Some(tlv::integer(value)?),
                (ORIGIN, value) => parameters.origin = Some(tlv::integer(value)?),
                (COST, value) => parameters.cost = Some(tlv::integer(value)?),
                (FLAGS, value) => parameters.flags = Some(tlv::integer(value)?),
                (EXPIRATION_PERIOD, value) => parameters.expiration_ms = Some(tlv::integer(value)?),
                _ => {}
            }
        }
        Ok(parameters)
    }

    /// The element, as it stands in a command's name or a response.
    pub fn encode(&self) -> Vec<u8> {
        let name = self.name.as_ref();
        let mut fields = name.map_or_else(Vec::new, |name| tlv::wrap(NAME, name.as_bytes()));
        for (kind, value) in [
            (FACE_ID, self.face),
            (ORIGIN, self.origin),
            (COST, self.cost),
            (FLAGS, self.flags),
            (EXPIRATION_PERIOD, self.expiration_ms),
        ] {
            value.inspect(|&value| tlv::put_integer(&mut fields, kind, value));
        }
        tlv::wrap(CONTROL_PARAMETERS, &fields)
    }
}

/// The content of the Data that answers a command.
pub fn response(status: u64, text: &str, body: Option<&ControlParameters>) -> Vec<u8> {
    let mut fields = Vec::new();
    tlv::put_integer(&mut fields, STATUS_CODE, status);
    tlv::put(&mut fields, STATUS_TEXT, text.as_bytes());
    fields.extend(body.into_iter().flat_map(ControlParameters::encode));
    tlv::wrap(CONTROL_RESPONSE, &fields)
}
