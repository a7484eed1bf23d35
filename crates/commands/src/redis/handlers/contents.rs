//! Everything that a key holds, for the commands that copy or replace a key as a whole.

use asofkv_store::{Collection, Deadline, Key, Kind};

use crate::eval::{Change, Context, Edit, Stop};

pub struct Contents {
    pub value: Value,
    pub deadline: Option<Deadline>,
}

pub enum Value {
    String(Vec<u8>),
    /// The members, and for a stream the state that holds its consumer groups.
    Collection(Collection, Option<Collection>),
}

impl Contents {
    /// Returns `None` if the key is not alive.
    pub fn of(cx: &Context<'_>, key: Key<'_>) -> Result<Option<Self>, Stop> {
        let Some(version) = cx.get_key(key)? else { return Ok(None) };
        let version = cx.with_value(key, version)?;
        let value = match version.value() {
            Some(string) => Value::String(string.to_vec()),
            None => {
                let members = cx.members_of(key, &version)?;
                let state =
                    if members.kind() == Kind::Stream { cx.stream_state(key)? } else { None };
                Value::Collection(members, state)
            }
        };
        Ok(Some(Self { value, deadline: version.deadline }))
    }

    /// Replaces what a key holds. `None` deletes it.
    pub fn put(cx: &mut Context<'_>, key: Key<'_>, contents: Option<Self>) -> Result<(), Stop> {
        match contents {
            None => cx.change(key, Change::Delete).map(drop),
            Some(Self { value: Value::String(string), deadline }) => {
                cx.change(key, Change::Value(&string, deadline)).map(drop)
            }
            Some(Self { value: Value::Collection(members, state), deadline }) => {
                cx.change(key, Change::Members(Edit::replacing(members).until(deadline)))?;
                state.map_or(Ok(()), |state| cx.set_stream_state(key, Some(state)))
            }
        }
    }
}
