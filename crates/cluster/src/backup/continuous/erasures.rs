//! Stores lists of the erasures in the backup, so that a restore of an earlier time can apply them.
//!
//! ```text
//! list:     "ASOFKVER" | format: varint | erasure* | BLAKE3 of all that      (encrypted as a whole)
//! erasure:  time, database: varints | key, writer, user: bytes
//! ```

use std::io::{Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_replication::{Error, Result};
use asofkv_store::encoding::{Decoder, put_bytes, put_varints};
use asofkv_store::{Db, Erasure, Key, OwnedKey, Store, Timestamp};
use tokio::time::{Instant, sleep};

use super::names::Name;
use super::{Leader, note_round};
use crate::encryption::{Decryptor, Encryptor, Keyring, is_encrypted};

const HEADER: &[u8] = b"ASOFKVER\x01";
const LIST_BYTES: usize = 1 << 20;
const INTERVAL: Duration = Duration::from_millis(200);

/// Stores the erasures that this node has not stored yet. A new leader stores all the unfinished ones
/// again, which does no harm.
pub(super) async fn keep_storing(leader: &Leader<'_>) -> Result<()> {
    loop {
        let _ = leader.is_shipping.subscribe().wait_for(|is_shipping| *is_shipping).await;
        let began = Instant::now();
        note_round(&leader.job.listing_erasures, store_new(leader).await)?;
        sleep(INTERVAL + 4 * began.elapsed()).await;
    }
}

async fn store_new(Leader { job, repository, .. }: &Leader<'_>) -> Result<()> {
    let (replica, stored) = (job.group.replica(), job.erasures_stored_through());
    let time = replica.state().store.time();
    let mut next = (replica.state().store.unfinished_erasures() > 0).then_some(None);
    for part in 0.. {
        let Some(from) = next else { break };
        let (list, following) = replica.with_store(move |it| list_after(it, stored, from)).await?;
        if list.len() > HEADER.len() {
            let name = Name::Erasures(time, part);
            let file = seal(name, list, &job.keys).map_err(Error::stopped)?;
            if !repository.create(name, file.into()).await? {
                return Err(Error::stopped(format!("the backup already has {name}")));
            }
        }
        next = following.map(Some);
    }
    job.erasures_stored_through.fetch_max(time.0, Relaxed);
    Ok(())
}

/// Encodes the unfinished erasures that are later than `after`, and returns the key of the next.
fn list_after(
    store: &Store,
    after: Timestamp,
    from: Option<OwnedKey>,
) -> asofkv_store::Result<(Vec<u8>, Option<OwnedKey>)> {
    let (view, mut list) = (store.view().long_lived(), HEADER.to_vec());
    for erasure in view.unfinished_erasures(from.as_ref().map(OwnedKey::as_key))? {
        let Erasure { key, timestamp, writer, user } = erasure?;
        if list.len() >= LIST_BYTES {
            return Ok((list, Some(key)));
        } else if timestamp > after {
            put_varints(&mut list, [timestamp.0, key.as_key().db.number().into()]);
            [key.as_key().name, &writer, &user].iter().for_each(|it| put_bytes(&mut list, it));
        }
    }
    Ok((list, None))
}

fn seal(name: Name, list: Vec<u8>, keys: &Keyring) -> std::io::Result<Vec<u8>> {
    let mut file = Encryptor::start(keys, name.to_string().as_bytes(), Vec::new())?;
    file.write_all(&list)?;
    file.write_all(blake3::hash(&list).as_bytes())?;
    file.finish()
}

pub(super) fn decode(name: Name, file: &[u8], keys: &Keyring) -> Result<Vec<Erasure>> {
    let unusable = |problem: &dyn std::fmt::Display| {
        Error::stopped(format!(
            "the backup's file {name} {problem}; move it away to restore without its erasures"
        ))
    };
    let (keys, mut plain) =
        (if is_encrypted(file) { keys } else { &Keyring::default() }, Vec::new());
    let opened = Decryptor::open(keys, name.to_string().as_bytes(), file);
    opened.and_then(|mut it| it.read_to_end(&mut plain)).map_err(|problem| unusable(&problem))?;
    let intact = plain.split_last_chunk().filter(|(list, hash)| blake3::hash(list) == **hash);
    let parsed = intact.and_then(|(list, _)| parse(Decoder(list.strip_prefix(HEADER)?)).ok());
    parsed.ok_or_else(|| unusable(&"is damaged, or needs a later release"))
}

fn parse(mut fields: Decoder<'_>) -> asofkv_store::Result<Vec<Erasure>> {
    let mut erasures = Vec::new();
    while !fields.is_empty() {
        let [time, db] = fields.varints()?;
        let key = Key::new(Db::decode(db)?, fields.bytes()?).into();
        let (writer, user) = (fields.bytes()?.to_vec(), fields.bytes()?.to_vec());
        erasures.push(Erasure { key, timestamp: Timestamp(time), writer, user });
    }
    Ok(erasures)
}
