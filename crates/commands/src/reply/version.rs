//! How a stored version and the members of a collection appear in a reply.

use asofkv_store::{Kind, MemberChange, Method, Version};
use bytes::Bytes;

use super::Reply;
use crate::Score;
use crate::acl::user_name;
use crate::time::format_time;
use crate::value::stream_entry;

impl Reply {
    /// A version as the map that RESP clients get.
    pub fn version_fields(key: Option<&Bytes>, version: &Version<'_>) -> Self {
        let (fields, header) = (version.fields(), version.collection_header());
        let value = Self::changes(version).map(Self::Array).or(version.value().map(copy));
        let of_collection = header.into_iter().flat_map(|header| {
            [
                ("type", Self::bulk(header.kind.name())),
                ("size", Self::count(header.size)),
                ("replaced", Self::flag(header.generation == version.timestamp)),
            ]
        });
        Self::fields(
            key.map(|key| ("key", Self::Bulk(key.clone())))
                .into_iter()
                .chain([
                    ("version", Self::Integer(fields.number.0 as i64)),
                    ("timestamp", Self::timestamp(version.timestamp)),
                    ("time", Self::bulk(format_time(version.timestamp))),
                    ("op", Self::bulk(fields.op.name())),
                    ("writer", copy(fields.writer)),
                    ("user", copy(user_of(version))),
                    ("value", value.unwrap_or(Self::Nil)),
                    (
                        "expires_at",
                        fields.deadline.map_or(Self::Nil, |at| Self::Integer(at.unix_ms())),
                    ),
                ])
                .chain(of_collection)
                .chain((version.method() == Method::Erasure).then(|| ("erased", Self::flag(true))))
                .chain(field_deadlines(version).map(|all| ("field_expires_at", all))),
        )
    }

    /// The changes of a collection's version, as one pair for each changed member.
    pub fn changes(version: &Version<'_>) -> Option<Vec<Self>> {
        let header = version.collection_header()?;
        let pair = |change| {
            let (member, value) = member_and_value(header.kind, change);
            Self::Array(vec![Self::Bulk(member), value])
        };
        Some(header.changes().map(pair).collect())
    }
}

pub fn user_of<'a>(version: &'a Version<'_>) -> &'a [u8] {
    user_name(version.fields().user)
}

/// The deadlines of the fields that a version of a hash has written, if any has one.
fn field_deadlines(version: &Version<'_>) -> Option<Reply> {
    let header = version.collection_header().filter(|header| header.kind == Kind::Hash)?;
    let pair = |change: MemberChange<'_>| {
        Some(Reply::Array(vec![copy(change.name), Reply::Integer(change.deadline()?.unix_ms())]))
    };
    let pairs = Vec::from_iter(header.changes().filter_map(pair));
    (!pairs.is_empty()).then_some(Reply::Array(pairs))
}

/// Returns a changed member and its new value, which is nil if the member was removed. For a list,
/// it returns the element and its new index.
pub fn member_and_value(kind: Kind, change: MemberChange<'_>) -> (Bytes, Reply) {
    let MemberChange { is_removal, name, place, value } = change;
    let member = match kind {
        Kind::List => Bytes::copy_from_slice(value),
        Kind::Stream => stream_entry::Id::of(name).to_string().into(),
        _ => Bytes::copy_from_slice(name),
    };
    let value = match kind {
        _ if is_removal => Reply::Nil,
        Kind::List => Reply::Integer(place as i64),
        Kind::Set => Reply::flag(true),
        Kind::SortedSet => Reply::Double(Score::from_value(value)),
        Kind::Stream => Reply::Array(stream_entry::words(value).map(copy).collect()),
        Kind::Hash | Kind::String => copy(value),
    };
    (member, value)
}

fn copy(bytes: &[u8]) -> Reply {
    Reply::Bulk(Bytes::copy_from_slice(bytes))
}
