//! Keeps a copy of the keys under `config:`, and prints it whenever it changes:
//! `cargo run -p asofkv-client --example config_watcher [ENDPOINT…]`.

use std::collections::BTreeMap;

use asofkv_client::{Client, Error, Event, Result, Version};

const PREFIX: &str = "config:";

/// Loads a snapshot, and then applies every change that came after it.
async fn follow(client: &Client) -> Result<()> {
    let snapshot = client.snapshot().await?;
    let loaded = snapshot.scan(PREFIX).collect().await?.into_iter();
    let mut config: BTreeMap<_, _> =
        loaded.filter_map(|version| Some((version.key, version.value?))).collect();
    println!("{config:?}");

    let mut watch = client.watch_prefix(PREFIX).after(snapshot.timestamp());
    loop {
        // An update holds a whole transaction, so the copy never reflects half of one.
        let events = watch.next().await?.events;
        for event in &events {
            match event {
                Event::Written(Version { key, value: Some(value), .. }) => {
                    config.insert(key.clone(), value.clone())
                }
                Event::Written(gone) | Event::Expired(gone) => config.remove(&gone.key),
            };
        }
        if !events.is_empty() {
            println!("{config:?}");
        }
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let given: Vec<_> = std::env::args().skip(1).collect();
    let client =
        Client::builder(if given.is_empty() { vec!["127.0.0.1:7379".into()] } else { given })
            .build()?;
    loop {
        match follow(&client).await {
            Err(error @ (Error::Compacted(_) | Error::Unavailable(_))) => {
                eprintln!("starting afresh: {error}")
            }
            ended => return ended,
        }
    }
}
