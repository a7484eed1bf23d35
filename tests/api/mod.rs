//! The interfaces other than Redis's: gRPC, the SDK, HTTP, the console and the command line.

mod command_line;
mod console;
mod grpc;
mod http;
mod sdk;
mod watches;
