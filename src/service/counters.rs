//! Creates each counter that has labels, with the value 0. Prometheus sees no rise in a counter that first
//! appears at 1, so an alert would miss the first event.

use super::health::Chore;
use crate::policy::Verdict;
use crate::system::limits::Limit;
use crate::system::metrics::{LookupKind, METRICS};
use crate::trace::{AccessTable, Level, Source, Stage};

const REFUSALS: &[Verdict] = &[Verdict::Reject, Verdict::Defer];

pub fn start_at_zero() {
    for kind in LookupKind::ALL {
        drop(METRICS.lookup_failures.get_or_create(&[("kind", kind.name())]));
    }
    for limit in Limit::ALL {
        drop(METRICS.limits_reached.get_or_create(&[("limit", limit.name())]));
    }
    for level in Level::ALL {
        drop(METRICS.script_errors.get_or_create(&[("level", level.name())]));
    }
    for chore in Chore::ALL {
        drop(METRICS.chore_failures.get_or_create(&[("chore", chore.name())]));
    }
    for result in ["ok", "failed"] {
        drop(METRICS.reloads.get_or_create(&[("result", result)]));
    }
    for stage in [Stage::Connect, Stage::Mail, Stage::Rcpt, Stage::Message] {
        drop(METRICS.latency.get_or_create(&[("stage", stage.name())]));
        for source in Source::all() {
            for verdict in verdicts_of(source, stage) {
                let labels = [("stage", stage.name()), ("verdict", verdict.name()), ("rule", source.name())];
                drop(METRICS.verdicts.get_or_create(&labels));
            }
        }
    }
}

/// The verdicts that a rule from `source` can give at `stage`. Before the message stage, only refusals are counted.
fn verdicts_of(source: Source, stage: Stage) -> &'static [Verdict] {
    use Verdict::{Defer, Discard, Drop, Hold, Jettison, Keep, Reject};
    match (source, stage) {
        (Source::Protocol | Source::Deadline, _) => &[Defer],
        (Source::Access(AccessTable::Port) | Source::OtherTable, Stage::Connect) => REFUSALS,
        (_, Stage::Connect)
        | (Source::Default, Stage::Mail | Stage::Rcpt)
        | (Source::Script(_), Stage::Mail) => &[],
        (_, Stage::Mail | Stage::Rcpt) => REFUSALS,
        (Source::Default, Stage::Message) => &[Keep],
        (Source::Spool | Source::RelayDown, Stage::Message) => &[Defer],
        (Source::Script(_) | Source::List | Source::MailservAccess, Stage::Message) => &Verdict::ALL,
        (Source::Check(_), Stage::Message) => &[Discard, Jettison, Hold, Reject, Defer],
        (_, Stage::Message) => &[Keep, Discard, Jettison, Drop, Hold, Reject, Defer],
    }
}
