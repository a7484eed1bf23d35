//! The hash slots of Redis Cluster. AsofKV has no shards, but its cluster port and its import name
//! slots.

pub const SLOTS: u16 = 16_384;

/// If a key has some text between its first `{` and the next `}`, only that text decides its slot.
pub fn key_slot(key: &[u8]) -> u16 {
    let after_brace = key.splitn(2, |&byte| byte == b'{').nth(1);
    let tag = after_brace.and_then(|rest| Some(&rest[..rest.iter().position(|&it| it == b'}')?]));
    crc16::State::<crc16::XMODEM>::calculate(tag.filter(|tag| !tag.is_empty()).unwrap_or(key))
        % SLOTS
}
