//! Config files, secrets and certificates, however an editor has saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};

const MAX_BYTES: u64 = 1 << 20;

/// Without its byte-order mark, and in UTF-8 if that says UTF-16, as PowerShell writes.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 1 MiB");
    let from_utf16 = |text: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = text.as_chunks().0.iter().copied().map(unit).collect();
        Ok(String::from_utf16(&units)?.into_bytes())
    };
    match &bytes[..] {
        [0xef, 0xbb, 0xbf, text @ ..] => Ok(text.to_vec()),
        [0xff, 0xfe, text @ ..] => from_utf16(text, u16::from_le_bytes),
        [0xfe, 0xff, text @ ..] => from_utf16(text, u16::from_be_bytes),
        _ => Ok(bytes),
    }
}

/// The error names the flag that gave the path.
pub fn read_for(flag: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    read(path).with_context(|| format!("{flag} {}", path.display()))
}

/// Without the line ends that follow it.
pub fn secret(flag: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut secret = read_for(flag, path)?;
    while secret.pop_if(|last| b"\r\n".contains(last)).is_some() {}
    ensure!(!secret.trim_ascii().is_empty(), "{flag} {}: it is empty", path.display());
    Ok(secret)
}
