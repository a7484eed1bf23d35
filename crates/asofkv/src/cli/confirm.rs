//! Asks the user before a command changes many keys.

use std::io::{BufRead, IsTerminal, Read};

use anyhow::{Result, ensure};

/// Fails unless the answer on standard input is yes.
pub async fn confirm(question: &str) -> Result<()> {
    const ANSWER_BYTES: u64 = 64;
    eprint!("{question} [y/N] ");
    let read = || {
        let mut answer = Vec::new();
        std::io::stdin().lock().take(ANSWER_BYTES).read_until(b'\n', &mut answer).map(|_| answer)
    };
    let answer = tokio::task::spawn_blocking(read).await??.to_ascii_lowercase();
    if !answer.ends_with(b"\n") || !std::io::stdin().is_terminal() {
        eprintln!();
    }
    let is_yes = matches!(answer.trim_ascii(), b"y" | b"yes");
    ensure!(is_yes, "nothing was changed; answer y, or give --yes");
    Ok(())
}
