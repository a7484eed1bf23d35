//! A protobuf codec that limits the number of items in a message.
//!
//! An empty item takes two bytes on the wire and a hundred times that once decoded, so the limit on
//! message size alone does not bound memory.

use std::any::TypeId;

use bytes::Buf;
use prost::Message;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder};
use tonic_prost::{ProstCodec, ProstDecoder, ProstEncoder};

use crate::api;
use crate::current::{CallBatch, EraseRequest, MESSAGE_ITEMS, Settings, TxnRequest};

/// Lists, by field number, the fields of a message whose own fields must be counted too.
struct Nested(&'static [(u32, Nested)]);

const FLAT: Nested = Nested(&[]);
/// Field 3 of a `CallBatch` is `calls`. Fields 5, 14 and 22 of a `Call` are `txn`, `set_settings`
/// and `erase`.
const CALL_BATCH: Nested = Nested(&[(3, Nested(&[(5, FLAT), (14, FLAT), (22, FLAT)]))]);

#[derive(Default)]
pub struct Bounded<T, U>(ProstCodec<T, U>);

pub struct BoundedDecoder<U>(ProstDecoder<U>);

impl<T: Message + Send + 'static, U: Message + Default + Send + 'static> Codec for Bounded<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = BoundedDecoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        self.0.encoder()
    }

    fn decoder(&mut self) -> Self::Decoder {
        BoundedDecoder(self.0.decoder())
    }
}

impl<U: Message + Default + 'static> Decoder for BoundedDecoder<U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, message: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        let nested = match TypeId::of::<U>() {
            _ if message.remaining() <= MESSAGE_ITEMS => None,
            id if [TypeId::of::<CallBatch>(), TypeId::of::<api::CallBatch>()].contains(&id) => {
                Some(CALL_BATCH)
            }
            id => {
                [TypeId::of::<TxnRequest>(), TypeId::of::<Settings>(), TypeId::of::<EraseRequest>()]
                    .contains(&id)
                    .then_some(FLAT)
            }
        };
        if nested.is_some_and(|nested| count_fields(message.chunk(), &nested) > MESSAGE_ITEMS) {
            return Err(Status::invalid_argument("ERR a message is limited to 500,000 items"));
        }
        self.0.decode(message)
    }
}

/// Counts a message's fields without decoding it. It stops at the first malformed field, where
/// decoding would stop too.
fn count_fields(mut message: &[u8], nested: &Nested) -> usize {
    let mut count = 0;
    while let Ok((number, kind)) = decode_key(&mut message) {
        let mut field = message;
        if skip_field(kind, number, &mut message, DecodeContext::default()).is_err() {
            break;
        }
        let inner = nested
            .0
            .iter()
            .find(|(known, _)| *known == number && kind == WireType::LengthDelimited);
        let body =
            inner.zip(decode_varint(&mut field).ok().and_then(|len| field.get(..len as usize)));
        count += 1 + body.map_or(0, |((_, inner), body)| count_fields(body, inner));
    }
    count
}
