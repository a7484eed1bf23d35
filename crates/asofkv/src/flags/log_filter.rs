//! Parses the value of `--log`, which sets the log level overall and for each module.

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;

pub const DEFAULT: &str = "info";

/// Parses a list like `warning,asofkv_cluster=debug`. An empty list means the default.
///
/// The parser of `Targets` is not used because it takes any unknown word as a module name, so a
/// misspelled level would turn the whole log off.
pub fn parse(text: &str) -> Result<Targets, String> {
    let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
    if items.clone().next().is_none() {
        return parse(DEFAULT);
    }
    let filter = items.into_iter().try_fold(Targets::new(), |filter, item| {
        Ok::<_, String>(match item.split_once('=') {
            Some((module, name)) => {
                let (module, level) = (module.trim(), level(name.trim())?);
                // In release 0.1.0, this name also covered what is now a crate of its own.
                let split_off =
                    (module == "asofkv_cluster").then_some(("asofkv_replication", level));
                filter.with_target(module, level).with_targets(split_off)
            }
            None => filter.with_default(level(item)?),
        })
    })?;
    Ok(with_quiet_libraries(filter))
}

/// Keeps the verbose libraries at their default levels or below, unless the filter names them.
fn with_quiet_libraries(filter: Targets) -> Targets {
    let Some(overall) = filter.default_level() else { return filter };
    let unnamed = [("openraft", LevelFilter::OFF), ("opentelemetry", LevelFilter::WARN)]
        .into_iter()
        .filter(|(library, _)| filter.iter().all(|(module, _)| module != *library));
    filter.clone().with_targets(unnamed.map(|(library, level)| (library, level.min(overall))))
}

fn level(name: &str) -> Result<LevelFilter, String> {
    let level = match &*name.to_ascii_lowercase() {
        "" => None,
        // These are the names that Redis uses.
        "nothing" => Some(LevelFilter::OFF),
        "warning" => Some(LevelFilter::WARN),
        "notice" => Some(LevelFilter::INFO),
        "verbose" => Some(LevelFilter::DEBUG),
        other => other.parse().ok(),
    };
    level.ok_or_else(|| {
        format!(
            "{name:?} is not a log level; use off, error, warn, info, debug or trace, \
             or MODULE=LEVEL for one module"
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_are_read_in_their_usual_spellings() {
        let default = "info,openraft=off,opentelemetry=warn";
        for (text, meaning) in [
            ("WARNING", "warn,openraft=off,opentelemetry=warn"),
            ("error", "error,openraft=off,opentelemetry=error"),
            ("notice, openraft = nothing,\r\n", default),
            ("verbose,openraft=info", "debug,openraft=info,opentelemetry=warn"),
            ("asofkv_cluster=warn", "asofkv_cluster=warn,asofkv_replication=warn"),
            (
                "asofkv_cluster::archive=Trace,3",
                &format!("{default},asofkv_cluster::archive=trace"),
            ),
            ("", default),
        ] {
            assert_eq!(parse(text), Ok(meaning.parse().unwrap()), "{text:?}");
        }
        for text in ["inof", "info,openraft", "openraft=", "openraft=loud", "info debug"] {
            assert!(parse(text).unwrap_err().contains("is not a log level"), "{text:?}");
        }
    }
}
