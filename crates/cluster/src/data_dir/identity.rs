//! The `identity` file: which node and cluster a data directory belongs to, and which features a
//! release must have to open it.

use asofkv_commands::{Features, UnknownFeature};
use asofkv_replication::NodeId;

/// The newest format. A directory states format 1 for as long as it requires no feature.
const FORMAT: u64 = 2;

/// The contents of the `identity` file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub name: String,
    pub node_id: NodeId,
    pub cluster_id: Option<u64>,
    pub features: Features,
}

impl Identity {
    pub fn format(&self) -> u64 {
        if self.features == Features::NONE { 1 } else { FORMAT }
    }

    /// Parses the file. The error completes a sentence that begins with the directory's path.
    pub fn parse(text: &str) -> Result<Self, String> {
        let lines = text.trim_start_matches('\u{feff}').lines();
        let fields: Vec<_> = lines.filter_map(|line| line.trim().split_once(' ')).collect();
        let damaged = |name: &str| {
            format!(
                "has an identity file without a valid '{name}' line; if the node has peers, start \
                 it with an empty directory and it copies their data"
            )
        };
        let field = |name: &str| {
            let value = fields.iter().find(|(field, _)| *field == name);
            value.map(|(_, value)| value.trim()).ok_or_else(|| damaged(name))
        };
        let number =
            |name, radix| u64::from_str_radix(field(name)?, radix).map_err(|_| damaged(name));

        let format = number("format", 10)?;
        if format > FORMAT {
            return Err(format!(
                "has format {format}, which is newer than this release's format {FORMAT}; \
                 run a later release"
            ));
        }
        let features = if format == FORMAT { field("features")? } else { "" };
        let features = Features::from_names(features.split_whitespace());
        Ok(Self {
            name: field("name")?.to_owned(),
            node_id: number("node", 16)?,
            cluster_id: Some(number("cluster", 16)?).filter(|&id| id != 0),
            features: features.map_err(|UnknownFeature(name)| {
                format!(
                    "requires the feature {name:?}, which this release lacks; run a later release"
                )
            })?,
        })
    }

    pub fn to_text(&self) -> String {
        let Self { name, node_id, cluster_id, features } = self;
        let (format, cluster_id) = (self.format(), cluster_id.unwrap_or(0));
        let mut text =
            format!("format {format}\nname {name}\nnode {node_id:x}\ncluster {cluster_id:x}\n");
        if *features != Features::NONE {
            text += &format!("features {}\n", features.names().join(" "));
        }
        text
    }
}
