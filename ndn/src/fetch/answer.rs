//! What a Data packet under an object's name is to that object.

use super::convention::{Component, Convention};
use crate::publish::METADATA;
use crate::tlv::{self, kind};
use crate::{Name, name};

pub(super) enum Answer {
    /// An RDR metadata packet.
    Metadata,
    /// The whole object.
    Unsegmented,
    /// One of its segments.
    Segment {
        prefix: Name,
        convention: Convention,
        adds_version: bool,
    },
    /// Part of an object with a longer name.
    OtherObject,
}

impl Answer {
    /// Judges Data by `data_name`. If `object` is a version already, none may follow it.
    pub(super) fn of(object: &Name, is_versioned: bool, data_name: &[u8]) -> Self {
        let mut suffix = suffix(object, data_name).peekable();
        if !is_versioned && suffix.peek() == Some(&(kind::KEYWORD_COMPONENT, METADATA)) {
            return Self::Metadata;
        }
        let version = suffix.next_if(|&component| !is_versioned && is_version(component));
        let Some(last) = suffix.next() else {
            return Self::Unsegmented;
        };
        match (Convention::of_segment(last), suffix.next()) {
            (Some((convention, _)), None) => Self::Segment {
                prefix: extended(object, version),
                convention,
                adds_version: version.is_some(),
            },
            _ => Self::OtherObject,
        }
    }
}

/// The version of `object` that the content of its metadata names.
pub(super) fn version_in_metadata(object: &Name, mut content: &[u8]) -> Option<Name> {
    let mut elements = std::iter::from_fn(|| tlv::take(&mut content).ok());
    let named = Name::from_bytes(elements.find(|element| element.0 == kind::NAME)?.1).ok()?;
    let mut added: Vec<_> =
        name::components(named.as_bytes().strip_prefix(object.as_bytes())?).collect();
    added.pop_if(|last| last.0 == kind::SEGMENT_COMPONENT);
    // The producer may spell a version as it likes, but a path before it leads to another object.
    let mut path = added.iter().rev().skip(1);
    let is_deeper = path.any(|component| component.0 == kind::GENERIC_COMPONENT);
    (!is_deeper).then(|| extended(object, added))
}

fn is_version(component: Component<'_>) -> bool {
    Convention::of_version(component).is_some()
}

fn suffix<'a>(object: &Name, data_name: &'a [u8]) -> impl Iterator<Item = Component<'a>> + use<'a> {
    // Data is one component shorter than a name that ends in its digest.
    name::components(
        data_name
            .strip_prefix(object.as_bytes())
            .unwrap_or_default(),
    )
}

fn extended<'a>(name: &Name, components: impl IntoIterator<Item = Component<'a>>) -> Name {
    let add = |name: Name, (kind, value)| name.with(kind, value);
    components.into_iter().fold(name.clone(), add)
}
