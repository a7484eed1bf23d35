//! Tampers with the history in a stopped node's files, for the audit tests. It relies only on the
//! formats that `docs/formats.md` documents.

use std::fs;
use std::path::Path;

use asofkv_store::encoding::{Decoder, put_bytes, put_varint, put_varints};
use asofkv_store::{Db, Fields, Hash, Key, ScanPosition, Timestamp, Version, VersionNumber};
use rocksdb::{DB, Direction, IteratorMode, Options};

use super::{Node, files_under};

/// A key's versions, oldest first, each with its stored hash.
pub type Chain = Vec<(Version<'static>, Hash)>;

type Record = (Box<[u8]>, Box<[u8]>);

pub struct Forger(DB);

pub fn with_value(version: &Version<'_>, value: &[u8]) -> Version<'static> {
    Version::new(version.timestamp, Fields { value: Some(value), ..version.fields() })
}

/// Recomputes the version numbers, timestamp order and hashes, so that an edited chain is
/// consistent.
pub fn cover_tracks(name: &str, chain: &mut Chain) {
    let mut times = Vec::from_iter(chain.iter().map(|(version, _)| version.timestamp));
    times.sort();
    let mut previous = Hash::default();
    for (index, (version, hash)) in chain.iter_mut().enumerate() {
        let (number, created_at) = (VersionNumber(index as u64 + 1), Some(times[0]));
        *version = Version::new(times[index], Fields { number, created_at, ..version.fields() });
        previous = previous.followed_by(Key::new(Db::default(), name.as_bytes()), version);
        *hash = previous;
    }
}

fn read_version_block(run: &[u8]) -> Chain {
    let (mut fields, mut chain) = (Decoder(&run[33..]), Vec::new());
    while !fields.is_empty() {
        let timestamp = Timestamp(u64::from_be_bytes(fields.array().unwrap()));
        let hash = Hash(fields.array().unwrap());
        chain.push((
            Version::decode(timestamp, fields.bytes().unwrap()).unwrap().into_owned(),
            hash,
        ));
    }
    chain
}

fn write_version_block(
    before: &[(Version<'_>, Hash)],
    versions: &[(Version<'_>, Hash)],
) -> Vec<u8> {
    let mut run = [&[0][..], &before.last().map_or([0; 32], |(_, hash)| hash.0)].concat();
    for (version, hash) in versions {
        run.extend(version.timestamp.0.to_be_bytes().into_iter().chain(hash.0));
        put_bytes(&mut run, version.record());
    }
    run
}

fn head_key(name: &str) -> Vec<u8> {
    [&[0][..], &ScanPosition::of(name.as_bytes()).0.to_be_bytes(), name.as_bytes()].concat()
}

fn pieces_key(name: &str) -> Vec<u8> {
    [&[0], name.as_bytes(), &[0, 1, 0]].concat()
}

impl Forger {
    pub fn of(node: &Node) -> Self {
        let mut entries = fs::read_dir(&node.dir).unwrap().map(|entry| entry.unwrap());
        let store = entries.find(|entry| entry.file_name().to_string_lossy().starts_with("store-"));
        let (path, options) = (store.unwrap().path(), Options::default());
        Self(DB::open_cf(&options, &path, DB::list_cf(&options, &path).unwrap()).unwrap())
    }

    fn records(&self, table: &str, prefix: &[u8]) -> Vec<Record> {
        let from = IteratorMode::From(prefix, Direction::Forward);
        let records =
            self.0.iterator_cf(self.0.cf_handle(table).unwrap(), from).map(Result::unwrap);
        records.take_while(|(key, _)| key.starts_with(prefix)).collect()
    }

    fn take(&self, table: &str, prefix: &[u8]) -> Vec<Box<[u8]>> {
        let remove = |(key, value): (Box<[u8]>, _)| {
            self.0.delete_cf(self.0.cf_handle(table).unwrap(), key).map(|()| value).unwrap()
        };
        self.records(table, prefix).into_iter().map(remove).collect()
    }

    fn put(&self, table: &str, key: &[u8], value: &[u8]) {
        self.0.put_cf(self.0.cf_handle(table).unwrap(), key, value).unwrap();
    }

    /// Edits the versions of a string in database 0. None of them may be archived.
    pub fn rewrite(&self, name: &str, edit: impl FnOnce(&mut Chain)) {
        let runs = [self.take("versions", &pieces_key(name)), self.take("heads", &head_key(name))];
        self.take("retired", &head_key(name));
        let mut chain: Chain =
            runs.iter().flatten().flat_map(|run| read_version_block(run)).collect();
        edit(&mut chain);
        if let Some(((head, _), older @ [_, ..])) = chain.split_last() {
            let place = [pieces_key(name), head.timestamp.0.to_be_bytes().into()].concat();
            self.put("versions", &place, &write_version_block(&[], older));
        }
        self.put_head(name, &chain);
    }

    pub fn put_head(&self, name: &str, chain: &Chain) {
        if let Some(older) = chain.len().checked_sub(1) {
            self.put(
                "heads",
                &head_key(name),
                &write_version_block(&chain[..older], &chain[older..]),
            );
        }
    }

    /// Adds a member to the store's only collection. It sorts before the other members.
    pub fn add_member(&self, name: &str, since: u64) {
        let (place, _) = self.records("members", b"").remove(0);
        let key_bytes = u32::from_be_bytes(place[9..13].try_into().unwrap()) as usize;
        let (mut place, mut member) =
            (place[..13 + key_bytes + 8].to_vec(), since.to_be_bytes().to_vec());
        place.extend([0; 8]);
        [&mut place, &mut member].into_iter().for_each(|bytes| put_bytes(bytes, name.as_bytes()));
        self.put("members", &place, &[&member[..], &[9], b"value"].concat());
    }

    /// Replaces `old` with `new`, which must have the same length, in each value of a table.
    pub fn replace(&self, table: &str, old: &str, new: &str) {
        let mut replaced = 0;
        for (key, mut value) in self.records(table, b"") {
            if let Some(at) = value.windows(old.len()).position(|part| part == old.as_bytes()) {
                value[at..at + old.len()].copy_from_slice(new.as_bytes());
                self.put(table, &key, &value);
                replaced += 1;
            }
        }
        assert!(replaced > 0, "{table} does not have {old}");
    }

    /// Edits the versions of a string whose older versions are all in one entry of one archive
    /// segment. It also updates the segment's checksums, and each node's archive pointers and
    /// manifest.
    pub fn rewrite_archived(
        nodes: &[Self],
        archive: &Path,
        name: &str,
        edit: impl FnOnce(&mut Chain),
    ) {
        let [(_, pointer)] = &nodes[0].records("versions", &pieces_key(name))[..] else {
            panic!("{name}")
        };
        let [_, _, term, serial, _, _] = Decoder(&pointer[1..]).varints().unwrap();
        let file = format!("{term:08}-{serial:020}.seg");
        let path = files_under(archive).into_iter().find(|path| path.ends_with(&file)).unwrap();
        let (old, mut edit, mut chain) = (fs::read(&path).unwrap(), Some(edit), Vec::new());

        let (mut blocks, mut new, mut moves) = (Decoder(&old[9..]), old[..9].to_vec(), Vec::new());
        while !blocks.is_empty() {
            let stored = blocks.bytes().unwrap();
            let block = lz4_flex::decompress_size_prepended(&stored[..stored.len() - 32]).unwrap();
            let (mut entries, mut rewritten) = (Decoder(&block), Vec::new());
            while !entries.is_empty() {
                let start = entries.0;
                let (db, key) = (entries.byte().unwrap(), entries.bytes().unwrap());
                let _member = (db >= 0x80).then(|| entries.bytes());
                let _end = entries.varint();
                rewritten.extend(&start[..start.len() - entries.0.len()]);
                let mut run = entries.bytes().unwrap().to_vec();
                if key == name.as_bytes() {
                    chain = [
                        read_version_block(&run),
                        read_version_block(&nodes[0].records("heads", &head_key(name))[0].1),
                    ]
                    .concat();
                    edit.take().unwrap()(&mut chain);
                    run = write_version_block(&[], &chain[..chain.len() - 1]);
                }
                put_bytes(&mut rewritten, &run);
            }
            let compressed = lz4_flex::compress_prepend_size(&rewritten);
            let len = compressed.len() as u64 + 32;
            put_varint(&mut new, len);
            let offset = new.len() as u64;
            moves.push(((old.len() - blocks.0.len() - stored.len()) as u64, [offset, len]));
            let place = [term, serial, offset].map(u64::to_be_bytes);
            new.extend(&compressed);
            new.extend(blake3::hash(&[place.as_flattened(), &compressed].concat()).as_bytes());
        }
        fs::write(path, &new).unwrap();
        for node in nodes {
            node.follow_segment([term, serial], &new, &moves);
            node.put_head(name, &chain);
        }
    }

    fn follow_segment(&self, id: [u64; 2], segment: &[u8], moves: &[(u64, [u64; 2])]) {
        for (place, piece) in self.records("versions", b"").into_iter().filter(|(_, it)| it[0] == 1)
        {
            let [start, number, term, serial, offset, _] = Decoder(&piece[1..]).varints().unwrap();
            if let Some(&(_, [offset, len])) =
                moves.iter().find(|it| ([term, serial], offset) == (id, it.0))
            {
                let mut pointer = vec![1];
                put_varints(&mut pointer, [start, number, term, serial, offset, len]);
                self.put("versions", &place, &pointer);
            }
        }
        let (key, listing) =
            self.records("segments", id.map(u64::to_be_bytes).as_flattened()).remove(0);
        let [term, serial, _, through, pointers] = Decoder(&listing[32..]).varints().unwrap();
        let mut listing = blake3::hash(segment).as_bytes().to_vec();
        put_varints(&mut listing, [term, serial, segment.len() as u64, through, pointers]);
        self.put("segments", &key, &listing);
    }
}
