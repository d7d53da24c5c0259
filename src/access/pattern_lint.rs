//! Patterns that no probe can match: they have too many fields, name a channel without mail, or want another dialect.

use super::flags::{Layout, OutputFlag};
use super::flow::Flow;
use super::load::Access;
use crate::config::{Config, Dialect};
use crate::mapping::Entry;
use crate::smtp::envelope::Channel;
use crate::text::diagnostic::{Diagnostic, Report, nearest};
use crate::trace::AccessTable;

/// The index of the field that holds the SMTP command, such as `MAIL`, in a probe that begins with the connection.
const SUBMIT_TYPE: usize = 6;

/// An entry that never matches.
pub struct DeadEntry {
    pub finding: Diagnostic,
    /// Whether the entry is there to stop mail that can still come. It is not if it names only an MTA's inner channel,
    /// such as `pipe`, or a command that the MTA refuses.
    pub lets_mail_in: bool,
}

/// Where a table's probe has its source channel and its destination channel.
fn channel_fields(table: AccessTable) -> [Option<usize>; 2] {
    match table {
        AccessTable::OrigSend | AccessTable::Send => [Some(0), Some(2)],
        AccessTable::OrigMail | AccessTable::Mail => [Some(7), Some(9)],
        AccessTable::From => [Some(7), None],
        AccessTable::Port | AccessTable::Ip => [None, None],
    }
}

/// The fields of an entry's pattern, in lower case.
struct Fields {
    all: Vec<String>,
    /// Whether each field of the pattern stands for the probe's field at the same position.
    is_whole: bool,
}

impl Fields {
    fn of(table: AccessTable, entry: &Entry, config: &Config) -> Self {
        let pattern = entry.written.split("  ").next().unwrap_or_default().to_lowercase();
        let all: Vec<String> = pattern.split('|').map(Into::into).collect();
        // A last `*` may cover the fields of the ORCPT and the counts too.
        let (usual, most) = (Layout::of(table).fields, Layout::fields_under(table, &config.access));
        let is_whole = all.len() == most || ((usual..most).contains(&all.len()) && pattern.ends_with('*'));
        Self { all, is_whole }
    }

    fn at(&self, index: Option<usize>) -> Option<&str> {
        if self.is_whole { self.all.get(index?).map(String::as_str) } else { None }
    }
}

impl Access {
    pub fn dead_entries(&self, config: &Config) -> Vec<DeadEntry> {
        let (flow, mut dead) = (self.flow(config, &mut Report::default()), Vec::new());
        for table in AccessTable::ALL {
            for entry in self.table(table).iter().flat_map(|table| &table.entries) {
                let fields = Fields::of(table, entry, config);
                let stops_mail =
                    Layout::of(table).stops_mail(entry.template.flags()) || entry.template.is_open_ended();
                let found = (self.too_many_fields(table, entry, &fields).into_iter())
                    .chain(idle_channels(table, entry, &fields, config, &flow))
                    .chain(refused_command(table, entry, &fields));
                dead.extend(
                    found.map(|one| DeadEntry { lets_mail_in: one.lets_mail_in && stops_mail, ..one }),
                );
            }
        }
        dead
    }

    fn too_many_fields(&self, table: AccessTable, entry: &Entry, fields: &Fields) -> Option<DeadEntry> {
        let is_recipient = AccessTable::RECIPIENT.contains(&table);
        // A tag is the probe's first field, so a pattern that begins with the connection or a channel expects none.
        let has_tag = is_recipient
            && fields.all[0] != "tcp"
            && !fields.all[0].starts_with("tcp_")
            && self.may_set(&AccessTable::ALL, |flag| flag == OutputFlag::Tag);
        let (own, most) =
            (entry.pattern.fields(), Layout::fields_under(table, &self.settings) + usize::from(has_tag));
        if own <= most {
            return None;
        }
        let cause = format!("this pattern has {own} fields, and the probe of {} has {most}", table.name());
        let cure = if is_recipient {
            "count the bars against the probe in the manual; `orcpt` and `counts` under [access] add a field each"
        } else {
            "count the bars against the probe in the manual"
        };
        Some(DeadEntry { finding: entry.place().warning(cause, cure), lets_mail_in: true })
    }
}

/// Finds the channels in a pattern that the site lacks, or that no mail passes in the direction that the pattern asks.
fn idle_channels(
    table: AccessTable,
    entry: &Entry,
    fields: &Fields,
    config: &Config,
    flow: &Flow<'_>,
) -> Vec<DeadEntry> {
    let [source, destination] = channel_fields(table).map(|index| fields.at(index));
    let by_name = (fields.all.iter().map(String::as_str))
        .filter(|field| !fields.is_whole && field.starts_with("tcp_") && !field.contains('@'));
    let mut dead = Vec::new();
    for name in
        source.into_iter().chain(destination).chain(by_name).filter(|name| !name.contains(['*', '%', '$']))
    {
        let channel = Channel::from(name);
        let is_named = matches!(channel, Channel::Named(_));
        let (cause, cure) = if is_named && !config.channel.contains_key(&channel) {
            let built_in = Channel::BUILT_IN;
            let known = built_in.iter().chain(config.channel.keys()).map(Channel::name);
            let cure = nearest(name, known).map_or_else(
                || format!("add [channel.{name}], or remove the entry"),
                |near| format!("did you mean `{near}`?"),
            );
            (format!("there is no channel {name}"), cure)
        } else if destination == Some(name) && channel != Channel::Command && !flow.goes_to(&channel) {
            (
                format!("no mail goes out by {name}"),
                "give that channel `domains`, or name the one that the mail takes".into(),
            )
        } else if is_named && !flow.comes_from(&channel) && (source == Some(name) || !flow.goes_to(&channel))
        {
            (
                format!("no mail comes in by {name}"),
                "give that channel `ports` or a `table`, or remove the entry".into(),
            )
        } else {
            continue;
        };
        let finding = entry.place().warning(format!("{cause}, so this entry never matches"), cure);
        dead.push(DeadEntry { finding, lets_mail_in: name.starts_with("tcp_") });
    }
    dead
}

fn refused_command(table: AccessTable, entry: &Entry, fields: &Fields) -> Option<DeadEntry> {
    let has_submit_type = matches!(table, AccessTable::From | AccessTable::OrigMail | AccessTable::Mail);
    let verb = fields
        .at(has_submit_type.then_some(SUBMIT_TYPE))
        .filter(|verb| ["send", "saml", "soml"].contains(verb))?;
    let cause = format!("no client can send {}, so this entry never matches", verb.to_uppercase());
    let finding = entry.place().warning(cause, "remove it: the MTA refuses that command");
    Some(DeadEntry { finding, lets_mail_in: false })
}

pub(super) fn check_dialect(table: AccessTable, entry: &Entry, config: &Config, report: &mut Report) {
    let fields = Fields::of(table, entry, config);
    let destination = fields.at(channel_fields(table)[1]);
    let fields: Vec<_> = fields.all.iter().map(String::as_str).collect();
    let mut warn = |cause: &str, cure: &str| report.push(entry.place().warning(cause, cure));
    let dialect = config.access.dialect;
    let is_before_aliases = matches!(table, AccessTable::OrigSend | AccessTable::OrigMail);
    let cure = |dialect: Dialect| {
        format!("set dialect = \"{}\" under [access], if the file comes from there", dialect.name())
    };
    let refuses_all = OutputFlag::Refuse.is_in(entry.template.flags())
        && channel_fields(table)[1].is_some_and(|index| {
            [index - 1, index + 1].iter().all(|&beside| fields.get(beside) == Some(&"*"))
        });
    if destination == Some("l") && dialect.is_none() {
        warn(
            "local recipients are on channel `l` only for Messaging Server and PMDF",
            &cure(Dialect::Oracle),
        );
    } else if destination == Some("l") && dialect == Some(Dialect::Oracle) && !is_before_aliases {
        warn("in this table local recipients are on channel `ims-ms`", "name that, or use the ORIG_ table");
    } else if destination == Some("ims-ms") && dialect.is_none() && is_before_aliases && refuses_all {
        warn(
            "this refuses all mail for local recipients, which it does not under Messaging Server",
            &cure(Dialect::Oracle),
        );
    }
    if fields.contains(&"smtp") && dialect != Some(Dialect::Pmdf) {
        warn(
            "only PMDF's probes have `SMTP` without the HELO name; `SMTP*` matches both",
            &cure(Dialect::Pmdf),
        );
    }
    let ends_in_a_name = |field: &&str| field.starts_with("smtp*/") && !field.ends_with('*');
    if dialect == Some(Dialect::Oracle)
        && !config.access.helo_last
        && fields.iter().any(ends_in_a_name)
        && !Layout::of(table).stops_mail(entry.template.flags())
    {
        warn("this entry does not match a client that uses TLS", "set helo_last = true under [access]");
    }
    let is_oracles =
        |field: &&str| field.starts_with("rfc822;") || (field.starts_with("smtp") && field.contains("tls"));
    if fields.iter().any(is_oracles) && dialect != Some(Dialect::Oracle) {
        warn("only Messaging Server's probes have `TLS` or `rfc822;` in them", &cure(Dialect::Oracle));
    }
}
