//! What nodes tell each other of their producers' prefixes. Numbers are big-endian.

use ndn::Name;

/// The longest prefix, which fits one page.
pub(crate) const MAX_PREFIX_BYTES: usize = 1024;
/// With the headers and a seal, a page fits IPv6's least MTU.
const MAX_PAGE_BYTES: usize = 1180 - cluster_secret::SEAL_BYTES;
const PAGE: u8 = 0;
const WANT: u8 = 1;

/// A prefix, and the cost of its cheapest route.
pub(crate) type Announcement = (Vec<u8>, u64);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message {
    /// Part of the sender's whole list, whose `generation` grows with each change.
    Page {
        generation: u64,
        index: u16,
        count: u16,
        prefixes: Vec<Announcement>,
    },
    /// Asks for the pages from `index` on.
    Want { generation: u64, index: u16 },
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

impl Message {
    pub(crate) fn parse(mut bytes: &[u8]) -> Option<Self> {
        let bytes = &mut bytes;
        let [op] = take(bytes)?;
        let generation = u64::from_be_bytes(take(bytes)?);
        let index = u16::from_be_bytes(take(bytes)?);
        if op == WANT {
            return Some(Self::Want { generation, index });
        }
        let (count, mut prefixes) = (u16::from_be_bytes(take(bytes)?), Vec::new());
        while !bytes.is_empty() {
            let cost = u64::from_be_bytes(take(bytes)?);
            let len = usize::from(u16::from_be_bytes(take(bytes)?));
            let prefix = bytes.split_off(..len).filter(|_| len <= MAX_PREFIX_BYTES)?;
            Name::from_bytes(prefix).ok()?;
            prefixes.push((prefix.to_vec(), cost));
        }
        (op == PAGE && index < count).then_some(Self::Page {
            generation,
            index,
            count,
            prefixes,
        })
    }
}

fn head(op: u8, generation: u64, index: u16) -> Vec<u8> {
    [&[op][..], &generation.to_be_bytes(), &index.to_be_bytes()].concat()
}

pub(crate) fn want(generation: u64, index: u16) -> Vec<u8> {
    head(WANT, generation, index)
}

/// A whole list as pages. An empty one has a page too.
pub(crate) fn pages(generation: u64, prefixes: &[Announcement]) -> Vec<Vec<u8>> {
    let (mut full, mut last) = (Vec::new(), Vec::new());
    for (prefix, cost) in prefixes {
        let len = (prefix.len() as u16).to_be_bytes();
        let record = [&cost.to_be_bytes()[..], &len, prefix].concat();
        if last.len() + record.len() > MAX_PAGE_BYTES {
            full.push(std::mem::take(&mut last));
        }
        last.extend(record);
    }
    full.push(last);
    let count = (full.len() as u16).to_be_bytes();
    let page = |(index, records): (u16, Vec<u8>)| {
        [&head(PAGE, generation, index)[..], &count, &records].concat()
    };
    (0..).zip(full).map(page).collect()
}
