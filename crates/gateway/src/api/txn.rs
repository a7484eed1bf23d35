//! Converts the API's operations and transactions into a typed transaction. A single write is a
//! transaction with one step.

use asofkv_commands::operations::{
    Comparison, Expected, Expiry, Get, Operand, Relation, Step, Ttl, Txn, Update, Write,
};
use asofkv_commands::{Command, Refusal};
use asofkv_store::Timestamp;

use super::fields::{bytes, database, key, missing, optional_time, time};
use super::pb::operation::Operation;
use super::pb::{self, compare_and_swap_request, comparison, expire_request, put_request};

pub fn plan(
    comparisons: &[pb::Comparison],
    then: &[pb::Operation],
    otherwise: &[pb::Operation],
) -> Result<Update, Refusal> {
    Ok(Update::Txn(Txn {
        comparisons: comparisons.iter().map(compare).collect::<Result<_, _>>()?,
        then: then.iter().map(step).collect::<Result<_, _>>()?,
        otherwise: otherwise.iter().map(step).collect::<Result<_, _>>()?,
    }))
}

pub fn get(call: &pb::GetRequest) -> Result<Get, Refusal> {
    Ok(Get { at: optional_time(&call.at)?, key: key(&call.key)? })
}

fn compare(call: &pb::Comparison) -> Result<Comparison, Refusal> {
    let relation = match comparison::Relation::try_from(call.relation) {
        Ok(comparison::Relation::Equal) => Relation::Equal,
        Ok(comparison::Relation::NotEqual) => Relation::NotEqual,
        Ok(comparison::Relation::Less) => Relation::Less,
        Ok(comparison::Relation::Greater) => Relation::Greater,
        Err(_) => return Err(Refusal::fixed("ERR a comparison has an unknown relation")),
    };
    let operand = match call.operand.as_ref().ok_or_else(|| missing("a comparison's operand"))? {
        comparison::Operand::Version(number) => Operand::Version(*number),
        comparison::Operand::Timestamp(nanos) => Operand::Timestamp(Timestamp(*nanos)),
        comparison::Operand::CreatedAt(nanos) => Operand::CreatedAt(Timestamp(*nanos)),
        comparison::Operand::Value(value) => Operand::Value(bytes(value)?),
    };
    Ok(Comparison { db: database(call.db)?, key: key(&call.key)?, relation, operand })
}

fn step(operation: &pb::Operation) -> Result<Step, Refusal> {
    let (db, name, write) =
        match operation.operation.as_ref().ok_or_else(|| missing("an operation"))? {
            Operation::Get(call) => return Ok(Step::Get(database(call.db)?, get(call)?)),
            Operation::Command(call) => {
                let db = database(call.db)?;
                let words = call.words.iter().map(bytes).collect::<Result<_, _>>()?;
                return Command::new(db, words).map(Step::Command);
            }
            Operation::Put(call) => (call.db, &call.key, put(call)?),
            Operation::Delete(call) => (call.db, &call.key, Write::Delete),
            Operation::Persist(call) => (call.db, &call.key, Write::Persist),
            Operation::Expire(call) => (call.db, &call.key, expire(call)?),
            Operation::Increment(call) => (call.db, &call.key, Write::Increment(call.by)),
            Operation::CompareAndSwap(call) => (call.db, &call.key, compare_and_swap(call)?),
            Operation::Revert(call) => {
                let at =
                    optional_time(&call.at)?.ok_or_else(|| missing("the time to go back to"))?;
                (call.db, &call.key, Write::Revert(at))
            }
        };
    Ok(Step::Write(database(db)?, key(name)?, write))
}

fn put(call: &pb::PutRequest) -> Result<Write, Refusal> {
    let ttl = match &call.ttl {
        None | Some(put_request::Ttl::KeepTtl(false)) => Ttl::Clear,
        Some(put_request::Ttl::KeepTtl(true)) => Ttl::Keep,
        Some(put_request::Ttl::TtlMs(millis)) => Ttl::Set(Expiry::AfterMillis(*millis)),
        Some(put_request::Ttl::ExpiresAt(at)) => Ttl::Set(Expiry::At(time(at)?)),
    };
    let must_exist = match put_request::Condition::try_from(call.condition) {
        Ok(put_request::Condition::None) => None,
        Ok(put_request::Condition::IfAbsent) => Some(false),
        Ok(put_request::Condition::IfPresent) => Some(true),
        Err(_) => return Err(Refusal::fixed("ERR a put has an unknown condition")),
    };
    Ok(Write::Put { value: bytes(&call.value)?, ttl, must_exist })
}

fn expire(call: &pb::ExpireRequest) -> Result<Write, Refusal> {
    Ok(Write::Expire(match call.ttl.as_ref().ok_or_else(|| missing("the TTL or deadline"))? {
        expire_request::Ttl::TtlMs(millis) => Expiry::AfterMillis(*millis),
        expire_request::Ttl::ExpiresAt(at) => Expiry::At(time(at)?),
    }))
}

fn compare_and_swap(call: &pb::CompareAndSwapRequest) -> Result<Write, Refusal> {
    let expected =
        match call.expected.ok_or_else(|| missing("the expected version or timestamp"))? {
            compare_and_swap_request::Expected::Version(number) => Expected::Number(number),
            compare_and_swap_request::Expected::Timestamp(nanos) => {
                Expected::Timestamp(Timestamp(nanos))
            }
        };
    Ok(Write::CompareAndSwap { expected, value: bytes(&call.value)? })
}
