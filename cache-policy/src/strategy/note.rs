//! The state that travels between members beside a request or an object.

use super::Member;

/// Marks a note, with a meaning that the strategy's own module gives.
pub(super) type Flag = u8;

/// Hash-routing: the receiver is to act as the home, whatever its own table says.
pub(super) const AT_HOME: Flag = 1;

/// What members tell each other about one request. It is never shown to clients or origins.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Note {
    pub(super) flags: Flag,
    /// Members reached so far.
    pub(super) hops: u16,
    /// The member at which the request entered.
    pub(super) ingress: Member,
    // Each strategy's module says what it keeps in the rest.
    pub(super) member: Member,
    pub(super) count: u16,
    pub(super) stride: u16,
    pub(super) amount: f32,
    pub(super) word: u64,
}

impl Note {
    /// The length of the wire form.
    pub const LEN: usize = 24;
    const VERSION: u8 = 1;

    /// For hash-routing, the note of a request that a router has already steered to its home.
    /// `ingress` is the member nearest to that router.
    pub fn steered(ingress: Member) -> Self {
        Self {
            flags: AT_HOME,
            hops: 1,
            ingress,
            ..Self::default()
        }
    }

    /// The wire form.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[0] = Self::VERSION;
        bytes[1] = self.flags;
        let shorts = [
            self.hops,
            self.ingress,
            self.member,
            self.count,
            self.stride,
        ];
        for (place, short) in bytes[2..12].chunks_exact_mut(2).zip(shorts) {
            place.copy_from_slice(&short.to_be_bytes());
        }
        bytes[12..16].copy_from_slice(&self.amount.to_be_bytes());
        bytes[16..].copy_from_slice(&self.word.to_be_bytes());
        bytes
    }

    /// Reads the wire form. `None` if the length, the version or a number is not one that we send.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        if bytes.len() != Self::LEN || bytes[0] != Self::VERSION {
            return None;
        }
        let short = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let amount = f32::from_be_bytes(bytes[12..16].try_into().ok()?);
        (amount >= 0.0).then_some(Self {
            flags: bytes[1],
            hops: short(2),
            ingress: short(4),
            member: short(6),
            count: short(8),
            stride: short(10),
            amount,
            word: u64::from_be_bytes(bytes[16..].try_into().ok()?),
        })
    }

    pub(super) fn arrive(&mut self, at: Member) {
        if self.hops == 0 {
            self.ingress = at;
        }
        self.hops = self.hops.saturating_add(1);
    }

    pub(super) fn has(self, flag: Flag) -> bool {
        self.flags & flag != 0
    }
}
