//! Tests of function libraries across nodes and users. `like_redis` checks the commands' replies.

use crate::harness::*;

const LOAD: &str = "FUNCTION LOAD #!lua\tname=lib\nredis.register_function('bump',function(k)return(redis.call('incr',k[1]))end)\
    redis.register_function{function_name='peek',flags={'no-writes'},callback=function(k)return(redis.call('get',k[1]))end}";

#[test]
fn a_library_is_on_every_node_outlasts_a_flush_and_a_restart_and_reads_the_past() {
    let mut cluster = Cluster::start(3);
    assert_eq!(cluster[0].client().pipeline([LOAD, "FLUSHALL", "FCALL bump 1 n"]), "[lib +OK :1]");
    let before = cluster[0].client().call("TEMPORAL NOW");
    cluster.kill_all();
    cluster.start_all();
    assert_eq!(cluster[1].client().call("FCALL bump 1 n"), ":2");
    assert_eq!(cluster.agreed("FCALL_RO peek 1 n"), "2");
    assert_eq!(cluster.agreed(&format!("ASOF {before} FCALL_RO peek 1 n")), "1");
}

#[test]
fn a_user_of_one_prefix_can_call_functions_on_it_but_cannot_change_them() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    client.pipeline([LOAD, "ACL SETUSER ann on >pw ~ann:* +@all", "AUTH ann pw"]);
    assert_eq!(client.call("FCALL bump 1 ann:n"), ":1");
    for line in ["FCALL bump 1 other", LOAD, "FUNCTION DELETE lib", "FUNCTION FLUSH", "SWAPDB 0 1"]
    {
        client.call(line).assert_error("NOPERM");
    }
}
