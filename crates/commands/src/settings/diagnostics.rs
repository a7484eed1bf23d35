//! The settings of `SLOWLOG`, `LATENCY` and `ACL LOG`.

use crate::parse_integer;

/// The settings are the cluster's, although each node keeps logs of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Diagnostics {
    /// A negative number turns the slow log off.
    pub slow_log_micros: i64,
    pub slow_log_entries: i64,
    /// Zero turns the latency monitor off.
    pub latency_threshold_millis: i64,
    pub acl_log_entries: i64,
}

impl Default for Diagnostics {
    fn default() -> Self {
        Self {
            slow_log_micros: 10_000,
            slow_log_entries: 128,
            latency_threshold_millis: 0,
            acl_log_entries: 128,
        }
    }
}

impl Diagnostics {
    /// Each setting's name, its least value and its field.
    fn fields(&mut self) -> [(&'static str, i64, &mut i64); 4] {
        [
            ("slowlog-log-slower-than", -1, &mut self.slow_log_micros),
            ("slowlog-max-len", 0, &mut self.slow_log_entries),
            ("latency-monitor-threshold", 0, &mut self.latency_threshold_millis),
            ("acllog-max-len", 0, &mut self.acl_log_entries),
        ]
    }

    pub(super) fn all(mut self) -> [(&'static str, String); 4] {
        self.fields().map(|(name, _, value)| (name, value.to_string()))
    }

    /// Returns `None` if there is no such setting here.
    pub(super) fn set(&mut self, name: &str, value: &[u8]) -> Option<Result<(), String>> {
        let (_, least, field) = self.fields().into_iter().find(|(known, ..)| *known == name)?;
        Some(match parse_integer(value) {
            None => Err("argument couldn't be parsed into an integer".to_owned()),
            Some(number) if number < least => {
                Err(format!("argument must be between {least} and {} inclusive", i64::MAX))
            }
            Some(number) => {
                *field = number;
                Ok(())
            }
        })
    }
}
