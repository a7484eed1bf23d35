//! Builds the transactions that write imported keys to the cluster.

use asofkv_client::{Operation, Txn};

use super::source::{Found, Kind, Part, Word};

/// A key is split over several transactions, and so several versions, of about this size.
const TXN_BYTES: usize = 4 << 20;
const WORD_OVERHEAD_BYTES: usize = 16;

/// Returns the transactions that write one part of a key. The first part replaces the key's old
/// contents. Every transaction sets the deadline again: if the key expires during the import, the
/// later parts would otherwise recreate it without one.
pub fn plan(
    Found { key, kind, .. }: &Found,
    part: Part,
    is_first: bool,
    last_id: Option<Word>,
) -> Vec<Txn> {
    let on_key = |name: &str, words: &[Word]| {
        let words = words.iter().map(Vec::as_slice);
        Operation::command([name.as_bytes(), key].into_iter().chain(words))
    };
    let (mut chunks, mut bytes) = (vec![Vec::new()], 0);
    for member in part.members {
        if bytes >= TXN_BYTES {
            chunks.push(Vec::new());
            bytes = 0;
        }
        bytes +=
            key.len() + member.iter().map(|word| word.len() + WORD_OVERHEAD_BYTES).sum::<usize>();
        chunks.last_mut().into_iter().zip([member]).for_each(|(chunk, member)| chunk.push(member));
    }

    let last = chunks.len() - 1;
    let txn = |(index, chunk): (usize, Vec<Vec<Word>>)| {
        let mut steps = Vec::from_iter((is_first && index == 0).then(|| Operation::delete(key)));
        let add = ["SET", "HSET", "RPUSH", "SADD", "ZADD", "XADD"][*kind as usize];
        match kind {
            // To create an empty stream, add an entry and trim it in the same command.
            Kind::Stream if chunk.is_empty() && is_first => {
                steps.push(on_key(add, &["MAXLEN", "0", "0-1", "", ""].map(Word::from)));
            }
            Kind::Stream => steps.extend(chunk.iter().map(|entry| on_key(add, entry))),
            _ if chunk.is_empty() => {}
            _ => steps.push(on_key(add, &chunk.concat())),
        }
        steps.extend(
            last_id
                .iter()
                .filter(|_| index == last)
                .map(|id| on_key("XSETID", std::slice::from_ref(id))),
        );
        steps.push(match part.expires_at_unix_ms {
            Some(deadline) => on_key("PEXPIREAT", &[deadline.to_string().into()]),
            None => Operation::persist(key),
        });
        steps.into_iter().fold(Txn::new(), Txn::then)
    };
    chunks.into_iter().enumerate().map(txn).collect()
}
