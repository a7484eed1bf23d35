//! Encodes a stream in the layout of Redis 7.0 or 7.2, which the modules of `read` describe.

use super::{Part, Writer};
use crate::format::{UNKNOWN_ENTRIES_READ, entry_flag, split_id};
use crate::packed::ListpackWriter;
use crate::{Group, Stream, Target};

/// Redis keeps the nodes as they arrive, so these are its own default limits.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;

type Entry = (u128, Vec<Vec<u8>>);

impl Part {
    /// Chooses [`Part::node_entries`] for a stream whose entries have this average size.
    pub fn node_entries_for(entry_bytes: usize) -> usize {
        (NODE_BYTES / entry_bytes.max(1)).clamp(1, NODE_ENTRIES)
    }
}

pub fn write(writer: &mut Writer, stream: &Stream, part: &Part, target: Target) {
    let nodes = match part.node_entries {
        Some(count) => stream.entries.chunks(count).collect(),
        None => split_into_nodes(&stream.entries),
    };
    if part.start == 0 {
        writer.length(part.node_entries.map_or(nodes.len(), |it| part.total.div_ceil(it)) as u64);
    }
    nodes.iter().for_each(|node| write_node(writer, node));
    if part.start + stream.entries.len() == part.total {
        writer.length(part.total as u64);
        writer.id(stream.last_id);
        writer.id(part.first_id);
        writer.id(stream.max_deleted_id);
        writer.length(stream.entries_added);
        writer.sequence(&stream.groups, |writer, group| write_group(writer, group, target));
    }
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

fn write_group(writer: &mut Writer, group: &Group, target: Target) {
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
        if target >= Target::Redis7_2 {
            writer.time(consumer.active_ms.unwrap_or(-1));
        }
        writer.sequence(&consumer.pending, |writer, entry| writer.raw(&entry.id.to_be_bytes()));
    });
}
