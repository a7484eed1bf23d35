//! Reads config files, secrets and certificates, allowing for the encodings and line endings that
//! editors produce.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, anyhow, ensure};
use asofkv_cluster::encryption::Keyring;

const MAX_BYTES: u64 = 1 << 20;

static HAS_READ_A_PIPE: AtomicBool = AtomicBool::new(false);

/// Whether a restart could read the same files again. That is not so if one of them was a pipe.
pub fn can_be_read_again() -> bool {
    !HAS_READ_A_PIPE.load(Relaxed)
}

/// Reads a file of up to 1 MiB and removes its byte-order mark. If the mark indicates UTF-16, which
/// PowerShell writes, the contents are converted to UTF-8.
pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = File::open(path)?;
    HAS_READ_A_PIPE.fetch_or(!file.metadata()?.is_file(), Relaxed);
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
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

/// Like [`read`], but an error names the flag that gave the path.
pub fn read_for(flag: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    read(path).with_context(|| format!("{flag} {}", path.display()))
}

/// Reads a password or a secret, without trailing newlines. Everything else in the file is part of
/// the secret, so characters that look unintended cause a warning.
pub fn secret(flag: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    secret_from(read_for(flag, path)?, flag, path)
}

/// Like [`secret`], but a password is a single line, so any blank lines after it are ignored.
pub fn password(flag: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut contents = read_for(flag, path)?;
    if let Some(end) = contents.iter().position(|&byte| byte == b'\n')
        && contents[end..].trim_ascii().is_empty()
    {
        contents.truncate(end);
    }
    secret_from(contents, flag, path)
}

/// Reads the file of `--encryption-key-file`. Without a path, there are no keys.
pub fn encryption_keys(path: Option<&Path>) -> anyhow::Result<Keyring> {
    const FLAG: &str = "--encryption-key-file";
    let Some(path) = path else { return Ok(Keyring::default()) };
    let keys = Keyring::parse(&String::from_utf8_lossy(&read_for(FLAG, path)?));
    keys.map_err(|problem| anyhow!("{FLAG} {}: {problem}", path.display()))
}

fn secret_from(mut secret: Vec<u8>, flag: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    while secret.pop_if(|last| b"\r\n".contains(last)).is_some() {}
    ensure!(!secret.trim_ascii().is_empty(), "{flag} {}: it is empty", path.display());
    if let Some(oddity) = str::from_utf8(&secret).ok().and_then(likely_mistake) {
        let warning = format!("{flag} {}: {oddity}, which counts as part of it", path.display());
        // Only `serve` sets up logging.
        if tracing::dispatcher::has_been_set() {
            tracing::warn!("{warning}");
        } else {
            eprintln!("asofkv: warning: {warning}");
        }
    }
    Ok(secret)
}

fn likely_mistake(secret: &str) -> Option<&'static str> {
    let is_invisible = |c: char| {
        (c.is_control() && !"\r\n".contains(c))
            || matches!(c, '\u{a0}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
    };
    if secret.ends_with(char::is_whitespace) {
        Some("the secret ends with a space or other whitespace")
    } else if secret.starts_with(char::is_whitespace) {
        Some("the secret starts with a space or other whitespace")
    } else if secret.contains(is_invisible) {
        Some("the secret contains an invisible character")
    } else if ['"', '\''].into_iter().any(|mark| secret.starts_with(mark) && secret.ends_with(mark))
    {
        Some("the secret has a quotation mark at each end")
    } else {
        None
    }
}
