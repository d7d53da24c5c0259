//! The flags of the access tables. Each is given its letter here, and nowhere else.
//!
//! One letter can mean different things in different tables, so each meaning is a flag of its own.

use std::fmt::{self, Display};

use crate::config::AccessSection;
use crate::mapping::{Flag, Flags};
use crate::trace::AccessTable;

/// What an entry can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutputFlag {
    Allow,
    Refuse,
    /// The enhanced status code of a refusal.
    Status,
    /// A refusal also closes the connection.
    Disconnect,
    Defer,
    /// Refuses unless a user is in a group.
    RequireGroup,
    Delay,

    Log,
    LogIfRefused,
    /// Logs the whole output of a refusal.
    LogOutput,
    LogTrace,

    /// Discards for this recipient, with no retained copy.
    Drop,
    Discard,
    DiscardForAll,
    Jettison,
    JettisonForAll,
    Hold,
    TravelAlone,
    Header,
    Capture,
    /// A capture is a journal message.
    Journal,

    /// Text for the front of later probes.
    Tag,
    ConversionTags,
    Score,
    Environment,
    OptIn,
    AttachScript,

    /// Exempts the client from the checks of `[protection]`.
    WhiteHole,
    PortChannel,
    SourceChannel,
    Sender,
    Author,
    Limits,
    Postmaster,
    /// Sets the postmaster's address, unless one is already set.
    DefaultPostmaster,
    NoVacation,

    SkipAddress,
    OtherAddress,
}

impl OutputFlag {
    /// The letters that set this flag in a template. Only `Refuse` has two.
    pub const fn letters(self) -> Flags {
        Flags::of(match self {
            Self::Allow => "Y",
            Self::Refuse => "NF",
            Self::WhiteHole => "W",
            Self::Status => "X",
            Self::Disconnect => "*",
            Self::Defer => "P",
            Self::RequireGroup | Self::SkipAddress => "I",
            Self::Delay => "D",
            Self::Log => "<",
            Self::LogIfRefused => ">",
            Self::LogOutput | Self::Tag => "T",
            Self::LogTrace => "U",
            Self::Drop => "B",
            Self::Discard => "v",
            Self::DiscardForAll => "V",
            Self::Jettison => "z",
            Self::JettisonForAll => "Z",
            Self::Hold => "H",
            Self::TravelAlone => "O",
            Self::Header | Self::OtherAddress => "A",
            Self::Capture => "M",
            Self::Journal | Self::Sender => "J",
            Self::ConversionTags => "G",
            Self::Score => ",",
            Self::Environment => return Flags::of("").with(Flag::ENVIRONMENT),
            Self::OptIn => return Flags::of("").with(Flag::OPT_IN),
            Self::AttachScript | Self::PortChannel | Self::Limits => "S",
            Self::SourceChannel => "~",
            Self::Author => "K",
            Self::Postmaster => "(",
            Self::DefaultPostmaster => ")",
            Self::NoVacation => "!",
        })
    }

    pub fn is_in(self, flags: Flags) -> bool {
        flags.intersects(self.letters())
    }

    /// Whether it stops mail without a refusal.
    pub fn discards(self) -> bool {
        matches!(
            self,
            Self::Drop | Self::Discard | Self::DiscardForAll | Self::Jettison | Self::JettisonForAll
        )
    }

    /// Whether it can take effect only if the MTA shows us the message.
    pub fn needs_content(self) -> bool {
        use OutputFlag::*;
        self.discards()
            || matches!(
                self,
                Hold | TravelAlone | Header | Capture | Journal | AttachScript | Sender | Author | Limits
            )
    }

    /// Whether it can lead to a trace being logged, or stored with a copy.
    pub fn needs_trace(self) -> bool {
        self.discards() || matches!(self, Self::Hold | Self::AttachScript | Self::LogTrace)
    }
}

impl Display for OutputFlag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.letters().to_string().replace(' ', " or "))
    }
}

/// What an entry can test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InputFlag {
    /// Messaging Server probes PORT_ACCESS once from its dispatcher, and once from its SMTP server.
    FromDispatcher,
    FromServer,
    /// A field of the probe held a bar.
    HadBar,
    Authenticated,
    Ehlo,
    Lmtp,
    /// The client's IP address has recently been used to read mail.
    ReadFirst,
    Tls,
    NotifyDelay,
    NotifyFailure,
    NotifySuccess,
    Aliased,
}

impl InputFlag {
    pub const fn letter(self) -> Flag {
        Flag::of(match self {
            Self::FromDispatcher | Self::Authenticated => b'A',
            Self::FromServer | Self::NotifySuccess => b'S',
            Self::HadBar => b'|',
            Self::Ehlo => b'E',
            Self::Lmtp => b'L',
            Self::ReadFirst => b'P',
            Self::Tls => b'T',
            Self::NotifyDelay => b'D',
            Self::NotifyFailure => b'F',
            Self::Aliased => b'V',
        })
    }
}

/// A position among the `|`-separated parts of an entry's output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    For(OutputFlag),
    /// A part that has its position whatever flags are set. Only an MTA could act on it, so we ignore it.
    Unused(&'static str),
}

pub const APPLICATION_INFO: Slot = Slot::Unused("application info");

/// Which flags a table knows.
pub struct Layout {
    /// The fields of its probe, without a tag, ORCPT or counts.
    pub fields: usize,
    pub input: &'static [InputFlag],
    /// The output flags that take no argument.
    plain: &'static [OutputFlag],
    /// The others, in the order of their arguments.
    pub slots: &'static [Slot],
    /// Flags of Messaging Server's that only an MTA could obey.
    pub left_to_mta: Flags,
}

mod layouts {
    use super::InputFlag::*;
    use super::OutputFlag::*;
    use super::Slot::{For, Unused};
    use super::{APPLICATION_INFO, Flags, Layout};

    pub const PORT: Layout = Layout {
        fields: 5,
        input: &[FromDispatcher, FromServer],
        plain: &[Allow, WhiteHole, LogTrace, LogOutput],
        slots: &[
            For(Log),
            For(LogIfRefused),
            For(Refuse),
            Unused("SASL ruleset"),
            Unused("SASL realm"),
            APPLICATION_INFO,
            For(Delay),
            For(PortChannel),
            Unused("certificate nickname"),
        ],
        left_to_mta: Flags::of("/GV"),
    };

    pub const FROM: Layout = Layout {
        fields: 10,
        input: &[HadBar, Authenticated, Ehlo, Lmtp, ReadFirst, Tls],
        plain: &[
            Allow,
            Disconnect,
            Defer,
            Drop,
            Discard,
            DiscardForAll,
            Jettison,
            JettisonForAll,
            Hold,
            TravelAlone,
            NoVacation,
        ],
        slots: &[
            For(LogTrace),
            For(SourceChannel),
            For(Sender),
            For(Author),
            For(RequireGroup),
            For(Log),
            For(LogIfRefused),
            For(Delay),
            For(Tag),
            For(Header),
            For(ConversionTags),
            For(Capture),
            For(Limits),
            For(Score),
            For(Postmaster),
            For(DefaultPostmaster),
            For(Environment),
            For(OptIn),
            For(Status),
            For(Refuse),
        ],
        left_to_mta: Flags::of("/"),
    };

    pub const SEND: Layout = Layout {
        fields: 4,
        input: &[
            HadBar,
            Authenticated,
            Ehlo,
            Lmtp,
            ReadFirst,
            Tls,
            NotifyDelay,
            NotifyFailure,
            NotifySuccess,
            Aliased,
        ],
        plain: &[
            Allow,
            Disconnect,
            Defer,
            Drop,
            Discard,
            DiscardForAll,
            Jettison,
            JettisonForAll,
            Hold,
            TravelAlone,
            Journal,
        ],
        slots: &[
            For(LogTrace),
            For(RequireGroup),
            For(Log),
            For(LogIfRefused),
            For(Delay),
            For(Tag),
            For(Header),
            For(ConversionTags),
            For(Capture),
            For(Score),
            For(Environment),
            For(Status),
            For(Refuse),
            For(AttachScript),
            For(OptIn),
        ],
        left_to_mta: Flags::of("/"),
    };

    pub const MAIL: Layout = Layout { fields: 11, ..SEND };

    pub const IP: Layout = Layout {
        fields: 5,
        input: &[],
        plain: &[Allow, Refuse, SkipAddress, OtherAddress],
        slots: &[],
        left_to_mta: Flags::of("/"),
    };
}

impl Layout {
    pub fn of(table: AccessTable) -> &'static Self {
        match table {
            AccessTable::Port => &layouts::PORT,
            AccessTable::From => &layouts::FROM,
            AccessTable::OrigSend | AccessTable::Send => &layouts::SEND,
            AccessTable::OrigMail | AccessTable::Mail => &layouts::MAIL,
            AccessTable::Ip => &layouts::IP,
        }
    }

    /// The fields of a table's probe, without a tag.
    pub fn fields_under(table: AccessTable, settings: &AccessSection) -> usize {
        let added = [&settings.orcpt, &settings.counts].into_iter().filter(|tables| tables.has(table.name()));
        Self::of(table).fields + added.count()
    }

    /// The output flags that have an effect.
    pub fn output(&self) -> impl Iterator<Item = OutputFlag> {
        let with_argument = self.slots.iter().filter_map(|slot| match slot {
            Slot::For(flag) => Some(flag),
            Slot::Unused(_) => None,
        });
        self.plain.iter().chain(with_argument).copied()
    }

    pub fn output_letters(&self) -> Flags {
        self.output().fold(Flags::default(), |all, flag| all | flag.letters())
    }

    /// Whether `flags` refuse, defer, hold or discard mail.
    pub fn stops_mail(&self, flags: Flags) -> bool {
        use OutputFlag::{Defer, Hold, Refuse};
        self.output()
            .any(|flag| flag.is_in(flags) && (flag.discards() || matches!(flag, Refuse | Defer | Hold)))
    }

    /// Whether `flags` hold this flag, in the meaning that it has in this table.
    pub fn finds(&self, wanted: OutputFlag, flags: Flags) -> bool {
        wanted.is_in(flags) && self.output().any(|flag| flag == wanted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_letter_has_two_meanings_in_one_table() {
        for table in AccessTable::ALL {
            let mut seen = Flags::default();
            for flag in Layout::of(table).output() {
                assert!(!flag.is_in(seen), "{flag} in {}", table.name());
                seen = seen | flag.letters();
            }
        }
    }
}
