//! `docs/command-table.md` is made from the table of commands.

use std::fmt::Write;

use asofkv_commands::{Access, table};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/command-table.md");

const INTRODUCTION: &str = "# Every command

This page is generated from `crates/commands/src/redis/table`, by `UPDATE_GOLDENFILES=1 cargo test --workspace --test behaviour`.
[`ASOF`](commands.md#history) can run those that are marked as reading.
[Commands](commands.md#differences-from-redis) lists the differences from Redis. `ASKING`, `CLUSTER` and `SENTINEL` work on
[ports of their own](failover.md).
";

fn page() -> Result<String, std::fmt::Error> {
    let (mut page, mut specs) = (INTRODUCTION.to_owned(), Vec::from_iter(table::all()));
    specs.retain(|spec| spec.access != Access::Container);
    specs.sort_by_key(|spec| (spec.group as u8, spec.name));
    for group in specs.chunk_by(|one, next| one.group == next.group) {
        writeln!(
            page,
            "\n## `{}`\n\n| Command | Does | Keys |\n|---|---|---|",
            group[0].group.name()
        )?;
        for spec in group {
            let usage = format!("{} {}", spec.name.replace('|', " ").to_uppercase(), spec.syntax);
            let access = match spec.access {
                Access::Read => "reads",
                _ if spec.writes() && (spec.keys.first > 0 || spec.keys.movable.is_some()) => {
                    "writes"
                }
                _ => "",
            };
            let usage = usage.trim_end().replace('|', "\\|");
            writeln!(page, "| `{usage}` | {} | {access} |", spec.summary)?;
        }
    }
    writeln!(page, "\n## Not supported\n\n| Feature | Commands |\n|---|---|")?;
    for (feature, names) in table::UNSUPPORTED {
        let names = names.iter().map(|name| format!("`{}`", name.replace('|', " ").to_uppercase()));
        writeln!(page, "| {feature} | {} |", Vec::from_iter(names).join(" "))?;
    }
    Ok(page)
}

#[test]
fn the_manual_has_every_command() {
    let page = page().unwrap();
    if std::env::var_os("UPDATE_GOLDENFILES").is_some() {
        std::fs::write(PATH, &page).unwrap();
    }
    assert!(std::fs::read_to_string(PATH).unwrap() == page, "{PATH} is out of date");
}
