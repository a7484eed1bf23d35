//! Writes the records of a file.

use crate::format::{code, opcode};
use crate::write::{self, Writer};
use crate::{Part, Target, Value};

/// Collects some of a file's bytes. A file may be written by several of these, one after another.
pub struct FileWriter {
    writer: Writer,
    target: Target,
}

impl FileWriter {
    pub fn new(target: Target) -> Self {
        Self { writer: Writer::default(), target }
    }

    pub fn header(&mut self, unix_seconds: i64) {
        let header = match (self.target, self.target.version()) {
            (Target::Valkey9, version) => format!("VALKEY{version:03}"),
            (_, version) => format!("REDIS{version:04}"),
        };
        self.writer.raw(header.as_bytes());
        self.writer.raw(&[opcode::ATTRIBUTE]);
        self.writer.string(b"ctime");
        self.writer.string(unix_seconds.to_string().as_bytes());
    }

    pub fn library(&mut self, source: &[u8]) {
        self.writer.raw(&[code::LIBRARY]);
        self.writer.string(source);
    }

    pub fn select_database(&mut self, db: u8) {
        self.writer.raw(&[opcode::SELECT_DATABASE]);
        self.writer.length(db.into());
    }

    /// Writes a key, or the next part of one.
    pub fn key(&mut self, name: &[u8], deadline_ms: Option<i64>, value: &Value, part: &Part) {
        if part.start == 0 {
            if let Some(deadline_ms) = deadline_ms {
                self.writer.raw(&[opcode::DEADLINE_MS]);
                self.writer.time(deadline_ms);
            }
            self.writer.raw(&[write::code(value, part, self.target)]);
            self.writer.string(name);
        }
        write::value(&mut self.writer, value, part, self.target);
    }

    /// Writes the last record. Only the [checksum](super::Checksum) may follow it.
    pub fn end(&mut self) {
        self.writer.raw(&[opcode::END]);
    }

    pub fn written_bytes(&self) -> usize {
        self.writer.written_bytes()
    }

    pub fn finish(self) -> Vec<u8> {
        self.writer.finish()
    }
}
