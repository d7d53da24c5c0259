//! The limits at which mail goes on although something that a rule asked for is left undone. Each is logged and counted.

use std::fmt::Display;

use super::metrics::METRICS;
use crate::text::escape::Escaped;
use crate::text::named_enum;

/// A flood can push out a fact with every message, so only one in so many is logged.
const EVICTIONS_FOR_EACH_WARNING: u64 = 10_000;

named_enum! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub enum Limit {
        AliasFolders = "alias_folders",
        AliasSize = "alias_size",
        ArchiveSize = "archive_size",
        Facts = "facts",
        MappingRestarts = "mapping_restarts",
        NoticesPerHour = "notices_per_hour",
        Redirects = "redirects",
        RedirectsPerHour = "redirects_per_hour",
        TrackingRoom = "tracking_room",
    }
}

impl Limit {
    /// The log line that says what is left undone.
    fn consequence(self) -> &'static str {
        match self {
            Self::AliasFolders => "one copy names too many folders, so some people get it in their inbox",
            Self::AliasSize => {
                "an alias is too large or too deep, so the MTA expands it and its members' rules do not run"
            }
            Self::ArchiveSize => "an attachment is past a limit, so scripts know it only as `unlisted`",
            Self::Facts => {
                "too many counters or marks of one kind are kept, so the oldest is forgotten early"
            }
            Self::MappingRestarts => {
                "a table has restarted too often without shortening its string, so it ends there"
            }
            Self::NoticesPerHour => "a notice is over the hourly limit, and is not sent",
            Self::Redirects => "a message has too many redirects, so one is not made",
            Self::RedirectsPerHour => "a redirect is over the hourly limit, and the mail is kept instead",
            Self::TrackingRoom => "the disk is nearly full, so the records of tracking are deleted early",
        }
    }

    /// Logs and counts that `subject`, such as a user or a table, has reached this limit.
    pub fn reached(self, subject: impl Display) {
        let (limit, line) = (self.name(), self.consequence());
        let earlier = METRICS.limits_reached.get_or_create(&[("limit", limit)]).inc();
        if self != Self::Facts || earlier.is_multiple_of(EVICTIONS_FOR_EACH_WARNING) {
            tracing::warn!(limit, subject = %Escaped(subject.to_string()), "{line}");
        }
    }
}
