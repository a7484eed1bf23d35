//! The replicated state that is not a key's plain value: a consumer group, a field's deadline, a
//! function library and the notification setting.

use super::{Client, Cluster};

pub fn write(client: &mut Client) {
    let replies = client.pipeline([
        "XADD jobs 1 a b",
        "XGROUP CREATE jobs workers 0",
        "XREADGROUP GROUP workers ann STREAMS jobs >",
        "HSETEX session PXAT 4000000000000 FIELDS 1 token 1",
        "FUNCTION LOAD #!lua\tname=lib\nredis.register_function('f',function()return(7)end)",
        "CONFIG SET notify-keyspace-events Ex",
    ]);
    assert!(replies.items().iter().all(|it| !it.to_string().starts_with('-')), "{replies}");
}

#[track_caller]
pub fn assert_present(cluster: &Cluster) {
    assert_eq!(cluster.agreed("XPENDING jobs workers"), "[:1 1-0 1-0 [[ann 1]]]");
    assert_eq!(cluster.agreed("HPEXPIRETIME session FIELDS 1 token"), "[:4000000000000]");
    assert_eq!(cluster.agreed("FCALL f 0"), ":7");
    assert_eq!(cluster.agreed("CONFIG GET notify-keyspace-events").items()[1], "xE");
}
