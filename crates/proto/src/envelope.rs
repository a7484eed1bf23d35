//! Conversions that wrap an operation in the `oneof` of a request, and unwrap a specific response
//! from the `oneof` of a reply.

use crate::api::operation_result::Result as Outcome;
use crate::api::reply::Response;
use crate::api::{self, call, operation};

impl From<operation::Operation> for api::Operation {
    fn from(operation: operation::Operation) -> Self {
        Self { operation: Some(operation) }
    }
}

impl From<operation::Operation> for call::Request {
    fn from(operation: operation::Operation) -> Self {
        Self::Operation(operation.into())
    }
}

macro_rules! unwraps {
    ($($message:ident: $inner:ident in $pattern:pat,)*) => {$(
        impl TryFrom<Response> for api::$message {
            type Error = ();

            fn try_from(response: Response) -> Result<Self, ()> {
                if let $pattern = response { Ok($inner) } else { Err(()) }
            }
        }
    )*};
}

unwraps! {
    GetResponse: it in Response::Operation(api::OperationResult { result: Some(Outcome::Get(it)) }),
    WriteResponse: it in Response::Operation(api::OperationResult { result: Some(Outcome::Write(it)) }),
    IncrementResponse: it in Response::Operation(api::OperationResult { result: Some(Outcome::Increment(it)) }),
    Value: it in Response::Operation(api::OperationResult { result: Some(Outcome::Command(it)) }),
    TxnResponse: it in Response::Txn(it),
    Page: it in Response::Page(it),
    VersionsResponse: it in Response::Versions(it),
    TimeResponse: it in Response::Time(it),
    Settings: it in Response::Settings(it),
    ReleaseHoldResponse: it in Response::Released(it),
    Holds: it in Response::Holds(it),
    RevertPage: it in Response::RevertPage(it),
    MembersPage: it in Response::Members(it),
    ActivityPage: it in Response::Activity(it),
    Empty: it in Response::Done(it),
}
