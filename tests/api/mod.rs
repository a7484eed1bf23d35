//! Tests of the interfaces other than RESP: gRPC, the SDK, HTTP, the console and the command line.

mod command_line;
mod console;
mod grpc;
mod http;
mod sdk;
mod watches;
