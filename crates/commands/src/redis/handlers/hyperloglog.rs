//! HyperLogLogs. They are strings in Redis's format and with its hash, so they can be moved in or out
//! with `GET` and `SET`, and give the same counts.
//!
//! ```text
//! "HYLL" | is sparse: u8 | 3 unused | a cached count: 8, here always marked stale | registers
//! dense:   6 bits for each, from the lowest bit up
//! sparse:  00nnnnnn or 01nnnnnn nnnnnnnn for n + 1 zeroes; 1vvvvvnn for n + 1 of the value v + 1
//! ```

use bytes::Bytes;

use crate::eval::{Answer, Change, Context, Manner, Stop};
use crate::{Args, Refusal, Reply};

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
/// The rank of a hash whose bits outside the register index are all zero.
const MAX_RANK: usize = (u64::BITS - INDEX_BITS + 1) as usize;

const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = REGISTERS * 6 / 8;
const MAX_SPARSE_BYTES: usize = 3000;
const MAX_SPARSE_RANK: u8 = 32;

const NOT_ONE: Refusal = Refusal::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Refusal = Refusal::fixed("INVALIDOBJ Corrupted HLL object detected");

struct Registers(Vec<u8>);

impl Registers {
    fn decode(value: &[u8]) -> Result<Self, Refusal> {
        let mut ranks = Vec::with_capacity(REGISTERS);
        match value.split_first_chunk::<HEADER_BYTES>() {
            Some(([b'H', b'Y', b'L', b'L', 0, ..], dense)) if dense.len() == DENSE_BYTES => {
                for &[a, b, c] in dense.as_chunks().0 {
                    let four = u32::from_le_bytes([a, b, c, 0]);
                    ranks.extend([0, 6, 12, 18].map(|shift| (four >> shift) as u8 & 63));
                }
            }
            Some(([b'H', b'Y', b'L', b'L', 1, ..], sparse)) => {
                let mut bytes = sparse.iter().map(|&byte| usize::from(byte));
                while let Some(byte) = bytes.next().filter(|_| ranks.len() <= REGISTERS) {
                    let (rank, more) = match byte >> 6 {
                        0 => (0, byte),
                        1 => (0, (byte & 63) << 8 | bytes.next().ok_or(CORRUPT)?),
                        _ => ((byte >> 2 & 31) as u8 + 1, byte & 3),
                    };
                    ranks.resize(ranks.len() + more + 1, rank);
                }
            }
            _ => return Err(NOT_ONE),
        }
        if ranks.len() == REGISTERS { Ok(Self(ranks)) } else { Err(CORRUPT) }
    }

    fn encode(&self) -> Vec<u8> {
        let sparse = self.sparse();
        let mut value = [&b"HYLL"[..], &[sparse.is_some().into()], &[0; 10], &[0x80]].concat();
        value.extend(sparse.unwrap_or_else(|| self.dense()));
        value
    }

    fn sparse(&self) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        for run in self.0.chunk_by(|one, next| one == next) {
            match (run[0], run.len() - 1) {
                (0, more @ ..64) => bytes.push(more as u8),
                (0, more) => bytes.extend((0x4000 | more as u16).to_be_bytes()),
                (rank @ ..=MAX_SPARSE_RANK, _) => {
                    bytes.extend(
                        run.chunks(4).map(|four| 0x80 | (rank - 1) << 2 | (four.len() as u8 - 1)),
                    );
                }
                _ => return None,
            }
            if HEADER_BYTES + bytes.len() > MAX_SPARSE_BYTES {
                return None;
            }
        }
        Some(bytes)
    }

    fn dense(&self) -> Vec<u8> {
        let packed = |four: &[u8]| four.iter().rfold(0, |bits, &rank| bits << 6 | u32::from(rank));
        self.0.chunks(4).flat_map(|four| packed(four).to_le_bytes().into_iter().take(3)).collect()
    }

    /// Returns whether the element changed a register.
    fn add(&mut self, element: &[u8]) -> bool {
        let hash = murmur64(element);
        let rank = ((hash >> INDEX_BITS).trailing_zeros() as u8 + 1).min(MAX_RANK as u8);
        let register = &mut self.0[hash as usize % REGISTERS];
        rank > std::mem::replace(register, rank.max(*register))
    }

    /// Estimates the count with Ertl's improved estimator (2017), which needs no correction for
    /// small or large counts.
    fn count(&self) -> i64 {
        let mut shares = [0.0; 64];
        self.0.iter().for_each(|&rank| shares[usize::from(rank)] += 1.0 / REGISTERS as f64);
        let middle = shares[1..MAX_RANK].iter();
        let sum = middle.rfold(tau(1.0 - shares[MAX_RANK]), |sum, share| (sum + share) / 2.0);
        (REGISTERS as f64 / (2.0 * std::f64::consts::LN_2) / (sum + sigma(shares[0]))).round()
            as i64
    }
}

/// x + Σ x^(2^k) 2^(k-1), whose terms have vanished by the 64th unless x is 1.
/// Encodes a HyperLogLog again, so that two with the same registers have the same bytes. Returns
/// `None` for any other string.
pub fn canonical_hyperloglog(value: &[u8]) -> Option<Vec<u8>> {
    value.starts_with(b"HYLL").then(|| Some(Registers::decode(value).ok()?.encode()))?
}

fn sigma(x: f64) -> f64 {
    x + (1..64).map(|k| x.powf(f64::from(k).exp2()) * f64::from(k - 1).exp2()).sum::<f64>()
}

/// (1 - x - Σ (1 - x^(2^-k))² 2^-k) / 3
fn tau(x: f64) -> f64 {
    let halves = (1..64).map(|k| f64::from(-k).exp2());
    (1.0 - x - halves.map(|half| (1.0 - x.powf(half)).powi(2) * half).sum::<f64>()) / 3.0
}

/// MurmurHash64A, with Redis's seed.
fn murmur64(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let multiply = |number: u64| number.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ multiply(bytes.len() as u64), |hash, word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))))
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}

fn union(cx: &Context<'_>, names: &[Bytes]) -> Result<Registers, Stop> {
    let mut all = Registers(vec![0; REGISTERS]);
    cx.check_work(names.len() * 128)?;
    for name in names {
        if let Some(value) = cx.string_value(name)? {
            let Registers(ranks) = Registers::decode(&value.read_all())?;
            all.0.iter_mut().zip(ranks).for_each(|(highest, rank)| *highest = rank.max(*highest));
        }
    }
    Ok(all)
}

fn save(cx: &mut Context<'_>, name: &[u8], registers: &Registers) -> Result<(), Stop> {
    let (old, encoded) = (cx.get(name)?, registers.encode());
    if old.as_ref().and_then(|old| old.string_len()) != Some(encoded.len()) {
        let deadline = old.and_then(|old| old.deadline);
        return cx
            .change_as(cx.key(name), Change::Value(&encoded, deadline), Manner::EDIT)
            .map(drop);
    }
    // In the dense form, only the chunks with changed registers are stored.
    let mut value = cx.edit_string(name, 0)?;
    value.write(0, &encoded);
    cx.save_string(name, value)
}

pub fn pfadd(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (mut registers, name) = (union(cx, &args.0[..1])?, args.bytes()?);
    let raised = args.0.iter().filter(|element| registers.add(element)).count();
    let is_changed = raised > 0 || cx.get(name)?.is_none();
    if is_changed {
        save(cx, name, &registers)?;
    }
    Ok(Reply::flag(is_changed))
}

pub fn pfcount(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    Ok(Reply::Integer(union(cx, names.0)?.count()))
}

pub fn pfmerge(cx: &mut Context<'_>, mut names: Args<'_>) -> Answer {
    let registers = union(cx, names.0)?;
    save(cx, names.bytes()?, &registers).map(|()| Reply::OK)
}
