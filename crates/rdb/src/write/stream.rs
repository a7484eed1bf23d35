//! Encodes a stream in Redis 7.0's layout, which the modules of `read` describe.

use super::Writer;
use crate::format::{UNKNOWN_ENTRIES_READ, entry_flag, split_id};
use crate::packed::ListpackWriter;
use crate::{Group, Stream};

/// Redis keeps the nodes as they arrive, so these are its own default limits.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

type Entry = (u128, Vec<Vec<u8>>);

pub fn write(writer: &mut Writer, stream: &Stream) {
    writer.sequence(&split_into_nodes(&stream.entries), |writer, node| write_node(writer, node));
    writer.length(stream.entries.len() as u64);
    writer.id(stream.last_id);
    writer.id(stream.entries.first().map_or(0, |(id, _)| *id));
    writer.id(stream.max_deleted_id);
    writer.length(stream.entries_added);
    writer.sequence(&stream.groups, write_group);
}

/// Returns runs of at least one entry each.
fn split_into_nodes(mut entries: &[Entry]) -> Vec<&[Entry]> {
    let mut nodes = Vec::new();
    while !entries.is_empty() {
        let mut bytes = 0;
        let fitting = entries.iter().take(NODE_ENTRIES).take_while(|(_, contents)| {
            bytes += contents.iter().map(Vec::len).sum::<usize>();
            bytes <= NODE_BYTES
        });
        nodes.extend(entries.split_off(..fitting.count().max(1)));
    }
    nodes
}

fn write_node(writer: &mut Writer, entries: &[Entry]) {
    let (base_id, first) = &entries[0];
    let mut node = ListpackWriter::new();
    node.count(entries.len());
    // No entry is deleted.
    node.count(0);
    node.count(first.len() / 2);
    fields(first).for_each(|field| node.string(field));
    node.integer(0);

    for (id, contents) in entries {
        let same_fields = fields(contents).eq(fields(first));
        node.integer(if same_fields { entry_flag::SAME_FIELDS } else { 0 });
        for (half, base) in split_id(*id).into_iter().zip(split_id(*base_id)) {
            node.integer(half.wrapping_sub(base).cast_signed());
        }
        if same_fields {
            contents.iter().skip(1).step_by(2).for_each(|value| node.string(value));
            node.count(3 + contents.len() / 2);
        } else {
            node.count(contents.len() / 2);
            contents.iter().for_each(|string| node.string(string));
            node.count(4 + contents.len());
        }
    }
    writer.string(&base_id.to_be_bytes());
    writer.string(&node.finish());
}

fn fields(contents: &[Vec<u8>]) -> impl Iterator<Item = &Vec<u8>> {
    contents.iter().step_by(2)
}

fn write_group(writer: &mut Writer, group: &Group) {
    writer.string(&group.name);
    writer.id(group.last_id);
    writer.length(group.entries_read.unwrap_or(UNKNOWN_ENTRIES_READ));

    let mut pending: Vec<_> = group.consumers.iter().flat_map(|owner| &owner.pending).collect();
    pending.sort_unstable_by_key(|entry| entry.id);
    writer.sequence(&pending, |writer, entry| {
        writer.raw(&entry.id.to_be_bytes());
        writer.time(entry.delivered_ms);
        writer.length(entry.deliveries);
    });
    writer.sequence(&group.consumers, |writer, consumer| {
        writer.string(&consumer.name);
        writer.time(consumer.seen_ms);
        writer.sequence(&consumer.pending, |writer, entry| writer.raw(&entry.id.to_be_bytes()));
    });
}
