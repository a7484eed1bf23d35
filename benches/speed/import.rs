//! Compares each kind of import with `redis-cli --pipe`, and measures the lag of one that follows.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::distr::{Alphanumeric, SampleString};

use crate::servers::{ASOFKV, RESP_PORT, Servers, output};
use crate::table::{Figure, Table, Target};

const KEYS: usize = 1_000_000;
const VALUE_BYTES: usize = 100;
/// The source gets this many writes in each tick, which makes 10,000 a second.
const TICK_WRITES: usize = 100;
const TICK: Duration = Duration::from_millis(10);
const TICKS: u32 = 3000;

pub async fn a_million_keys(table: &mut Table) -> Result<()> {
    let source = Servers::sources().await?;
    let (commands, url) =
        (source.data(0).join("commands"), format!("redis://{}:{RESP_PORT}", source.hosts[0]));
    let mut file = BufWriter::new(File::create(&commands)?);
    (0..KEYS).try_for_each(|number| file.write_all(&set(number)))?;
    file.flush()?;
    pipe(&commands, &source)?;
    source.redis_tool("redis-cli", 0, "SAVE")?;

    let (piped, _) = timed(|servers| pipe(&commands, servers)).await?;
    let mut add =
        |work, rate| table.add(work, rate, ("redis-cli --pipe", piped), Target::AtLeast(1.0));
    let dump = source.data(0).join("dump.rdb").display().to_string();
    add(
        "Import of a file",
        timed(|servers| output(&mut import(&dump, servers)).map(drop)).await?.0,
    );
    add(
        "Import by scanning",
        timed(|servers| output(&mut import(&url, servers)).map(drop)).await?.0,
    );

    let mut follower = None;
    let (rate, servers) = timed(|servers| {
        let child =
            follower.insert(import(&url, servers).arg("--follow").stdout(Stdio::piped()).spawn()?);
        let mut lines = BufReader::new(child.stdout.as_mut().context("no output")?).lines();
        lines
            .find(|line| line.as_ref().is_ok_and(|it| it.starts_with("Following")))
            .context("the import has failed")??;
        Ok(())
    })
    .await?;
    add("Import of a snapshot with --follow", rate);
    let lag = highest_lag(&source, &servers);
    follower.map(|mut child| child.kill().and_then(|()| child.wait())).transpose()?;
    let limit = ("the limit", Figure::of_time(Duration::from_secs(1)));
    table.add(
        "Highest lag at 10,000 writes a second",
        Figure::of_time(lag?),
        limit,
        Target::AtMost(1.0),
    );
    Ok(())
}

fn set(number: usize) -> Vec<u8> {
    let value = Alphanumeric.sample_string(&mut rand::rng(), VALUE_BYTES);
    format!("*3\r\n$3\r\nSET\r\n$16\r\nkey:{number:012}\r\n${VALUE_BYTES}\r\n{value}\r\n")
        .into_bytes()
}

fn pipe(commands: &Path, servers: &Servers) -> Result<()> {
    let mut pipe = Command::new("redis-cli");
    pipe.args(["-h", &servers.hosts[servers.leader], "-p", &RESP_PORT.to_string(), "--pipe"]);
    let output = pipe.stdin(File::open(commands)?).output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(())
}

fn import(source: &str, servers: &Servers) -> Command {
    let mut command = Command::new(ASOFKV);
    command.args(["import", source, "--endpoints", &servers.grpc(servers.leader)]);
    command
}

/// Has a new cluster filled with all the keys, and returns the rate.
async fn timed(fill: impl FnOnce(&Servers) -> Result<()>) -> Result<(Figure, Servers)> {
    let (servers, began) = (Servers::asofkv().await?, Instant::now());
    fill(&servers)?;
    let rate = Figure::PerSecond(KEYS as f64 / began.elapsed().as_secs_f64());
    ensure!(servers.says(servers.leader, "DBSIZE", &KEYS.to_string()), "some keys are missing");
    Ok((rate, servers))
}

/// Each tick's writes end with one that counts the ticks. The lag is the age of the first tick that the cluster
/// lacks.
fn highest_lag(source: &Servers, servers: &Servers) -> Result<Duration> {
    let (mut writer, mut reader, began) =
        (source.connect(0)?, servers.connect(servers.leader)?, Instant::now());
    let writing = thread::spawn(move || {
        writer.write_all(b"CLIENT REPLY OFF\r\n")?;
        (1..=TICKS).try_for_each(|tick| {
            thread::sleep((began + tick * TICK).saturating_duration_since(Instant::now()));
            let sets = (1..TICK_WRITES).flat_map(|_| set(rand::random_range(0..KEYS)));
            writer.write_all(&Vec::from_iter(sets.chain(*b"APPEND ticks .\r\n")))
        })
    });
    let (mut replies, mut highest) = (BufReader::new(reader.try_clone()?).lines(), Duration::ZERO);
    loop {
        reader.write_all(b"STRLEN ticks\r\n")?;
        let tick: u32 =
            replies.next().context("the node has gone")??.trim_start_matches(':').parse()?;
        if tick == TICKS {
            return Ok(writing
                .join()
                .ok()
                .context("the writer has panicked")?
                .map(|()| highest)?);
        }
        highest = highest.max((began + (tick + 1) * TICK).elapsed());
        ensure!(highest < Duration::from_secs(60), "the import has stopped following");
        thread::sleep(TICK);
    }
}
