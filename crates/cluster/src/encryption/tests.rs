use std::io::{Read, Write};

use super::cipher::{CHUNK_BYTES, SEALED_CHUNK_BYTES};
use super::*;

fn keys(digits: &[char]) -> Keyring {
    Keyring::parse(&String::from_iter(digits.iter().map(|it| it.to_string().repeat(64) + "\n")))
        .unwrap()
}

fn plaintext(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

fn encrypt(keys: &Keyring, plain: &[u8]) -> Vec<u8> {
    let mut encryptor = Encryptor::start(keys, b"name", Vec::new()).unwrap();
    plain.chunks(5000).for_each(|piece| encryptor.write_all(piece).unwrap());
    encryptor.finish().unwrap()
}

fn decrypt(keys: &Keyring, context: &[u8], file: &[u8]) -> Result<Vec<u8>, DecryptionError> {
    let mut plain = Vec::new();
    let read = Decryptor::open(keys, context, file).and_then(|mut it| it.read_to_end(&mut plain));
    read.map(|_| plain).map_err(|error| error.downcast().unwrap())
}

#[test]
fn a_file_of_any_length_comes_back_whole_and_in_ranges() {
    let keys = keys(&['a']);
    for len in [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, 3 * CHUNK_BYTES] {
        let plain = plaintext(len);
        let file = encrypt(&keys, &plain);
        assert_eq!(decrypt(&keys, b"name", &file).unwrap(), plain);

        let cipher = FileCipher::open(&keys, &file[..HEADER_BYTES], b"name").unwrap();
        let read = |start: usize, end: usize| {
            let range = start as u64..end as u64;
            let stored = FileCipher::stored_range(&range);
            let stored = &file[stored.start as usize..file.len().min(stored.end as usize)];
            cipher.decrypt_range(&range, stored)
        };
        for (start, end) in [(0, len), (len / 3, len / 2), (len / 2, len)] {
            assert_eq!(read(start, end).unwrap(), plain[start..end]);
        }
        assert_eq!(read(0, len + 1), Err(DecryptionError::Damaged));
    }
}

#[test]
fn a_changed_missing_added_or_moved_byte_is_refused() {
    let keys = keys(&['a']);
    let file = encrypt(&keys, &plaintext(2 * CHUNK_BYTES + 10));
    let boundaries = [1, 2].map(|chunks| HEADER_BYTES + chunks * SEALED_CHUNK_BYTES);
    for at in (0..100).chain(boundaries).chain(file.len() - 50..file.len()) {
        let mut changed = file.clone();
        changed[at] ^= 1;
        assert!(decrypt(&keys, b"name", &changed).is_err(), "byte {at} changed");
        assert!(decrypt(&keys, b"name", &file[..at]).is_err(), "cut at {at}");
    }
    let mut swapped = file.clone();
    swapped[HEADER_BYTES..boundaries[1]].rotate_left(SEALED_CHUNK_BYTES);
    for bad in [swapped, [&file[..], b"\n"].concat()] {
        assert_eq!(decrypt(&keys, b"name", &bad), Err(DecryptionError::Damaged));
    }
    assert_eq!(decrypt(&keys, b"another name", &file), Err(DecryptionError::Damaged));
}

#[test]
fn the_first_key_encrypts_and_every_key_decrypts() {
    let (file, none) = (encrypt(&keys(&['b', 'a']), b"text"), Keyring::default());
    assert_eq!(decrypt(&keys(&['c', 'B']), b"name", &file).unwrap(), b"text");
    let unknown = DecryptionError::UnknownKey(keys(&['b']).ids().remove(0));
    assert_eq!(decrypt(&keys(&['a']), b"name", &file), Err(unknown));
    assert_eq!(decrypt(&none, b"name", &file), Err(DecryptionError::NoKeys));
    assert_ne!(file, encrypt(&keys(&['b']), b"text"));

    let plain = plaintext(1000);
    assert_eq!(decrypt(&none, b"name", &encrypt(&none, &plain)).unwrap(), plain);
    assert_eq!(decrypt(&keys(&['a']), b"name", &plain), Err(DecryptionError::NotEncrypted));
}

#[test]
fn a_key_file_may_have_comments_and_its_errors_do_not_quote_it() {
    let key = "aB".repeat(32);
    let keyring = Keyring::parse(&format!("# 2027\r\n {key} # current\r\n\r\n{key}")).unwrap();
    assert_eq!(keyring.ids().len(), 2);
    let error = Keyring::parse(&format!("{key}\n{}", &key[1..])).unwrap_err();
    assert!(error.starts_with("line 2 is not 64") && !error.contains("aB"), "{error}");
    assert!(Keyring::parse("# none\n").unwrap_err().contains("no key"));
}
