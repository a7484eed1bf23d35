//! Tests that a pipeline's commands take effect in the order in which they were sent.

use crate::harness::*;

#[test]
fn a_read_does_not_see_a_later_change_of_settings_users_or_holds() {
    let cluster = Cluster::start(3);
    for (round, node) in cluster.running().enumerate() {
        let pairs = [
            (
                "CONFIG GET temporal.retention.default",
                format!("CONFIG SET temporal.retention.default 3{round}h"),
            ),
            ("ACL LIST", format!("ACL SETUSER user{round} on")),
            ("ACL USERS", format!("ACL DELUSER user{round}")),
            ("TEMPORAL HOLDS", format!("TEMPORAL HOLD hold{round} AT now")),
            ("INFO keyspace", format!("SET key{round} value")),
        ];
        for (read, write) in pairs {
            let mut client = node.client();
            // `INFO` is answered locally, so a linearizable read must first bring the node up to
            // date.
            let before = client.pipeline(["DBSIZE", read]).items()[1].clone();
            let replies = client.pipeline([read, &write, "DBSIZE", read]);
            assert_eq!(replies.items()[0], before, "{read}");
            assert_ne!(replies.items()[3], before, "{read}");
        }
    }
}

#[test]
fn a_read_is_allowed_although_a_later_command_takes_the_right_away() {
    let cluster = Cluster::start(1);
    let mut client = cluster[0].client();
    let setup = ["SET k v", "ACL SETUSER u on >pw ~* +@all", "AUTH u pw"];
    assert_eq!(client.pipeline(setup), "[+OK +OK +OK]");
    let replies = client.pipeline(["GET k", "ACL SETUSER u -get", "GET k"]).to_string();
    assert!(replies.starts_with("[v +OK -NOPERM"), "{replies}");
}
