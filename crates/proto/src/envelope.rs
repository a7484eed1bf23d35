//! Conversions that wrap an operation in the `oneof` of a request, and unwrap a specific response
//! from the `oneof` of a reply.

use crate::api::{self, operation};

impl From<operation::Operation> for api::Operation {
    fn from(operation: operation::Operation) -> Self {
        Self { operation: Some(operation) }
    }
}

macro_rules! unwraps {
    ($($message:ident: $inner:ident in $pattern:pat,)*) => {$(
        impl TryFrom<Response> for pb::$message {
            type Error = ();

            fn try_from(response: Response) -> Result<Self, ()> {
                if let $pattern = response { Ok($inner) } else { Err(()) }
            }
        }
    )*};
}

/// Defines the conversions that both versions of the API have, for the one that is imported as `pb`.
macro_rules! common_conversions {
    () => {
        use pb::OperationResult;
        use pb::operation_result::Result as Outcome;
        use pb::reply::Response;

        impl From<pb::operation::Operation> for pb::call::Request {
            fn from(operation: pb::operation::Operation) -> Self {
                Self::Operation(operation.into())
            }
        }

        unwraps! {
            GetResponse: it in Response::Operation(OperationResult { result: Some(Outcome::Get(it)) }),
            WriteResponse: it in Response::Operation(OperationResult { result: Some(Outcome::Write(it)) }),
            IncrementResponse: it in Response::Operation(OperationResult { result: Some(Outcome::Increment(it)) }),
            Value: it in Response::Operation(OperationResult { result: Some(Outcome::Command(it)) }),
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
    };
}

mod released {
    use crate::api as pb;

    common_conversions!();
}

mod current {
    use crate::current as pb;

    common_conversions!();
    unwraps! {
        ErasePage: it in Response::ErasePage(it),
        UndoPage: it in Response::UndoPage(it),
    }
}
