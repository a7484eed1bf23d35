//! Tests which states of a key make a blocked client try again.

use asofkv_commands::{Body, Command};
use asofkv_store::Key;

use crate::bench::Bench;

fn command(bench: &Bench, line: &str) -> Command {
    bench.command(&Vec::from_iter(line.split(' '))).unwrap()
}

#[test]
fn a_reader_of_a_stream_tries_again_only_if_there_is_a_later_entry() {
    let mut bench = Bench::new();
    for line in ["XADD x 1 a b", "XADD x 2 a b", "XADD x 3 a b", "XDEL x 3"] {
        bench.run(Body::Single(command(&bench, line))).into_result().unwrap();
    }
    for (streams, tries_again) in
        [("x 1", true), ("x 2", false), ("x 9", false), ("other x 0 2", false), ("x x 1 2", true)]
    {
        let wait = command(&bench, &format!("XREAD BLOCK 0 STREAMS {streams}")).wait().unwrap();
        let available = wait.available(&bench.store.view(), Key::new(bench.db, b"x"));
        assert_eq!(available > 0, tries_again, "{streams}");
    }
}
