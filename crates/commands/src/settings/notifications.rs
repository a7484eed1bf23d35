//! The setting `notify-keyspace-events`, which chooses the keyspace notifications that are sent.

use std::fmt;

/// A kind of event, or of channel. The numbers are stored in the Raft log, so they must never
/// change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventClass {
    Generic = 0,
    String = 1,
    List = 2,
    Set = 3,
    Hash = 4,
    SortedSet = 5,
    Expired = 6,
    Stream = 8,
    NewKey = 10,
    /// The channels that are named after keys.
    Keyspace = 11,
    /// The channels that are named after events.
    Keyevent = 12,
}

/// The letter of each class, by its number. The letters `e` (evicted), `d` (module) and `m` (key
/// miss) are accepted, but there are no such events.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
/// The classes that the letter `A` stands for.
const ALL: u32 = (1 << EventClass::NewKey as u32) - 1;

/// A set of [`EventClass`]es, with one bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notifications(pub u32);

impl Notifications {
    pub(super) fn parse(letters: &[u8]) -> Result<Self, String> {
        let bits = |letter: &u8| match letter {
            b'A' => Some(ALL),
            _ => LETTERS.iter().position(|known| known == letter).map(|number| 1 << number),
        };
        let all = letters.iter().try_fold(0, |all, letter| Some(all | bits(letter)?));
        all.map(Self).ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    pub fn has(self, class: EventClass) -> bool {
        self.0 & (1 << class as u32) != 0
    }

    /// Whether there is a kind of channel for events to be sent to.
    #[inline]
    pub fn is_on(self) -> bool {
        self.has(EventClass::Keyspace) || self.has(EventClass::Keyevent)
    }

    pub fn sends(self, class: EventClass) -> bool {
        self.is_on() && self.has(class)
    }
}

impl fmt::Display for Notifications {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_all = self.0 & ALL == ALL;
        let rest = if has_all { self.0 & !ALL } else { self.0 };
        let letters = (0..).zip(LETTERS).filter(|(number, _)| rest & (1 << number) != 0);
        let letters = has_all.then_some('A').into_iter().chain(letters.map(|(_, &it)| it.into()));
        f.write_str(&String::from_iter(letters))
    }
}
