//! Cluster features: the changes to what nodes store or send that an earlier release cannot follow.
//!
//! The cluster replicates the set of features that it requires. A feature is unused until an
//! operator finalizes an upgrade, so until then any node can go back to the earlier release. The
//! cluster version is the highest version among the required features, or 1 if there are none.
//!
//! To add a feature, give it a row below. Then either mark the commands that need it with
//! `Spec::needs` in the command table, or test [`Features::has`] where the new format is written.

use crate::Refusal;

macro_rules! features {
    ($($(#[$doc:meta])* $variant:ident = $name:literal in version $version:literal,)*) => {
        /// A feature's name is stored and sent between nodes, so it must never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Feature {
            $($(#[$doc])* $variant,)*
        }

        impl Feature {
            const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            /// The cluster version that introduced the feature.
            pub fn version(self) -> u32 {
                [$($version,)*][self as usize]
            }
        }
    };
}

features! {
    /// The log carries settings and users in parsed form, so applying them cannot fail.
    ParsedSettings = "parsed-settings" in version 2,
    /// ACL rules may name any command of Redis, not only those that release 0.1.0 had.
    AnyCommandInAcl = "any-command-in-acl" in version 2,
    /// Page cursors name the cluster that gave them out.
    TaggedCursors = "tagged-cursors" in version 2,
    /// Nodes send typed operations, results and errors to each other as such, not as Redis words.
    TypedRequests = "typed-requests" in version 2,
    /// A node keeps its Raft log in plain files, instead of in RocksDB.
    FileLog = "file-log" in version 2,
    /// A store may keep version blocks in RocksDB's blob files.
    BlobFiles = "blob-files" in version 2,
    /// A store evicts keys from RAM, keeps its expiry index on disk, and applies a flush as a marker.
    /// The changes of a large request are staged through the log.
    ColdKeys = "cold-keys" in version 2,
    /// A large string is stored in chunks that its versions share.
    ChunkedStrings = "chunked-strings" in version 2,
    /// The commands and settings of Redis 7.4 that release 0.1.0 lacks, with the state that they
    /// keep and the messages that they put in the log.
    Redis74 = "redis-7.4" in version 2,
    /// Archive segments may be encrypted.
    Encryption = "encryption" in version 2,
    /// The log and the applied state carry the continuous backup's position and settings.
    ContinuousBackup = "continuous-backup" in version 2,
    /// The log and the applied state say whether a new cluster has had all its voters.
    FormedMark = "formed-mark" in version 2,
    /// A version has a salt, and records how it follows from the previous one. Undo needs that.
    VersionMarks = "version-marks" in version 2,
    /// The history of a key can be erased.
    Erasure = "erasure" in version 2,
    /// The settings have sampling rules, and the watermarks have the spans that are sampled.
    Sampling = "sampling" in version 2,
    /// The settings have change feeds.
    Feeds = "feeds" in version 2,
}

/// A set of features that this release knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u64);

/// The name of a feature that only a later release has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownFeature(pub String);

impl Features {
    /// Cluster version 1.
    pub const NONE: Self = Self(0);
    /// Every feature of this release.
    pub const SUPPORTED: Self = Self((1 << Feature::ALL.len()) - 1);

    pub fn has(self, feature: Feature) -> bool {
        self.0 & (1 << feature as u32) != 0
    }

    /// The release of Redis whose commands the cluster has. Clients use it to choose which to send.
    pub fn redis_version(self) -> &'static str {
        if self.has(Feature::Redis74) { "7.4.0" } else { "7.0.15" }
    }

    /// Refuses a use of the command or setting `name` unless the set has the feature.
    pub fn require(self, feature: Feature, name: &str) -> Result<(), Refusal> {
        if self.has(feature) {
            return Ok(());
        }
        Err(Refusal::new(format!(
            "ERR this use of '{name}' needs cluster version {} (the feature {}); upgrade every \
             node, then run `asofkv upgrade finalize`",
            feature.version(),
            feature.name()
        )))
    }

    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn cluster_version(self) -> u32 {
        self.iter().map(Feature::version).max().unwrap_or(1)
    }

    pub fn names(self) -> Vec<String> {
        self.iter().map(|feature| feature.name().to_owned()).collect()
    }

    /// Reads a set of required features, all of which this release must know.
    pub fn from_names(
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, UnknownFeature> {
        names.into_iter().try_fold(Self::NONE, |set, name| {
            let known = Feature::ALL.iter().find(|feature| feature.name() == name.as_ref());
            let feature = known.ok_or_else(|| UnknownFeature(name.as_ref().to_owned()))?;
            Ok(Self(set.0 | 1 << *feature as u32))
        })
    }

    /// The first feature of this set that is not among the names that another node supports.
    pub fn first_missing_from(self, supported: &[impl AsRef<str>]) -> Option<Feature> {
        self.iter().find(|feature| supported.iter().all(|name| name.as_ref() != feature.name()))
    }

    fn iter(self) -> impl Iterator<Item = Feature> {
        Feature::ALL.iter().copied().filter(move |&feature| self.has(feature))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_survives_its_names_and_an_unknown_name_is_reported() {
        assert_eq!(Features::from_names(Features::SUPPORTED.names()), Ok(Features::SUPPORTED));
        assert_eq!([Features::NONE, Features::SUPPORTED].map(Features::cluster_version), [1, 2]);
        assert_eq!(
            Features::from_names(["parsed-settings", "time-travel"]),
            Err(UnknownFeature("time-travel".to_owned()))
        );
    }
}
