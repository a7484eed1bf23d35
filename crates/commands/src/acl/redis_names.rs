//! Names that ACL rules may use although release 0.1.0 had no such command or category, so that a
//! user's rules can be copied from Redis or Valkey. Such a rule is stored, and takes effect if a
//! later release adds the command.
//!
//! A name stays here once the command is added, because a rule that uses it still needs the feature
//! [`AnyCommandInAcl`](crate::Feature::AnyCommandInAcl). For that reason a new command of AsofKV's
//! own belongs here too.

/// From `COMMAND LIST` of Redis 8.8 and Valkey 9.1.
const COMMANDS: &str = "
    acl|dryrun acl|load acl|log acl|save arcount ardel ardelrange arget argetrange argrep arinfo
    arinsert arlastitems arlen armget armset arnext arop arring arscan arseek arset asking
    bgrewriteaof bgsave client|caching client|capa client|getredir client|import-source
    client|no-touch client|pause client|tracking client|trackinginfo client|unblock client|unpause
    cluster clusterscan cluster|addslots cluster|addslotsrange cluster|bumpepoch
    cluster|cancelslotmigrations cluster|count-failure-reports cluster|countkeysinslot
    cluster|delslots cluster|delslotsrange cluster|failover cluster|flushslot cluster|flushslots
    cluster|forget cluster|getkeysinslot cluster|getslotmigrations cluster|help cluster|info
    cluster|keyslot cluster|links cluster|meet cluster|migrateslots cluster|migration cluster|myid
    cluster|myshardid cluster|nodes cluster|replicas cluster|replicate cluster|reset
    cluster|saveconfig cluster|set-config-epoch cluster|setslot cluster|shards cluster|slaves
    cluster|slot-stats cluster|slots cluster|syncslots commandlog commandlog|get commandlog|help
    commandlog|len commandlog|reset command|getkeysandflags config|rewrite debug delex delifeq
    digest dump failover fcall fcall_ro function function|delete function|dump function|flush
    function|help function|kill function|list function|load function|restore function|stats geoadd
    geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch
    geosearchstore hexpire hexpireat hexpiretime hgetdel hgetex hotkeys hotkeys|get hotkeys|help
    hotkeys|reset hotkeys|start hotkeys|stop hpersist hpexpire hpexpireat hpexpiretime hpttl
    hsetex httl increx lastsave latency latency|doctor latency|graph latency|help
    latency|histogram latency|history latency|latest latency|reset lolwut memory memory|doctor
    memory|help memory|malloc-stats memory|purge memory|stats memory|usage migrate module
    module|help module|list module|load module|loadex module|unload monitor msetex object
    object|encoding object|freq object|help object|idletime object|refcount pfdebug pfselftest
    psync pubsub|shardchannels pubsub|shardnumsub replconf replicaof restore restore-asking role
    save script|debug script|show sentinel shutdown slaveof slowlog slowlog|get slowlog|help
    slowlog|len slowlog|reset spublish ssubscribe sunsubscribe swapdb sync trimslots vadd vcard
    vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim wait waitaof
    xack xackdel xautoclaim xcfgset xclaim xdelex xgroup xgroup|create xgroup|createconsumer
    xgroup|delconsumer xgroup|destroy xgroup|help xgroup|setid xidmprecord xinfo xinfo|consumers
    xinfo|groups xinfo|help xinfo|stream xnack xpending xreadgroup";

/// The commands that AsofKV has added since release 0.1.0, and that neither of those has.
const OWN_COMMANDS: &str = "erase feed feed|create feed|drop feed|help feed|list import import|advance \
    import|apply import|help import|position temporal|export";

/// The categories of Redis 8 and of the modules that come with it.
const CATEGORIES: &str = "@array @bloom @cms @cuckoo @json @search @tdigest @timeseries @topk";

/// `name` is in lower case, and begins with `@` if it is a category.
pub fn is_listed(name: &[u8]) -> bool {
    let mut listed =
        [COMMANDS, OWN_COMMANDS, CATEGORIES].into_iter().flat_map(str::split_whitespace);
    listed.any(|listed| listed.as_bytes() == name)
}
