//! PMDF's MAILSERV_ACCESS table: the probe for a command, and what the result's flags mean.

use std::path::{Path, PathBuf};

use super::action::{Notice, Party};
use super::command::Command;
use super::decide::{Ask, ListDecision, Round};
use super::members::Members;
use super::request::{Person, Request};
use crate::config::ListDialect;
use crate::mapping::{Author, Flag, Flags, Mappings, Outcome, Text};
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::text::diagnostic::{Location, Report};
use crate::text::file::TextFile;
use crate::trace::{Rule, Source};

pub const TABLE: &str = "MAILSERV_ACCESS";
const FILE_LIMIT: u64 = 16 << 20;

/// `$Y` and `$T` let the command go on.
const HONOUR: Flags = Flags::of("YT");
/// `$N` and `$F` refuse it.
const REFUSE: Flags = Flags::of("NF");
/// Refers the command to the address in the output.
const REFER: Flag = Flag::of(b'*');
/// Together with [`REFER`], sends the sender no reply.
const SILENT: Flag = Flag::of(b'S');
/// Asks for confirmation. As an input flag, it says that the command has been confirmed.
const CONFIRM: Flag = Flag::of(b'K');
/// Together with [`CONFIRM`], asks the sender instead of the address that the command is about.
const ASK_SENDER: Flag = Flag::of(b'V');
/// Lets the command keep its /NOTIFY or /NONOTIFY qualifier.
const KEEP_NOTIFY: Flag = Flag::of(b'D');
/// Makes /NOCOMMENTS the default for SEND/LIST.
const NO_COMMENTS: Flag = Flag::of(b'X');
/// Honours the command only if the sender is in the file that the output names.
const ONLY_LISTED: Flag = Flag::of(b'<');
/// Refuses the command if the sender is in the file that the output names.
const NOT_LISTED: Flag = Flag::of(b'>');
/// The input flag which says that a field of the probe held a bar.
const HAD_BAR: Flag = Flag::of(b'|');

/// The input flags of the second probe, which asks about the command once it is confirmed.
pub const CONFIRMED: Flags = Flags::from_list(&[CONFIRM]);
/// The flags whose output names a file of addresses.
pub const FILE: Flags = Flags::from_list(&[ONLY_LISTED, NOT_LISTED]);
/// The flags that make a person decide, by a confirmation or a referral.
const ASKS_SOMEONE: Flags = Flags::from_list(&[CONFIRM, REFER]);
const MODIFIERS: Flags = Flags::from_list(&[SILENT, ASK_SENDER, KEEP_NOTIFY, NO_COMMENTS]);

/// Whether the result of the ERRORHELP probe is the name of a help file.
pub fn names_help_file(outcome: &Outcome<'_>) -> bool {
    outcome.matched()
        && !outcome.flags.intersects(REFUSE | FILE.with(REFER))
        && !outcome.text.as_str().is_empty()
}

/// The fields of the probe. The last is the address that the command is about, and is left out if that is the sender's
/// own mailbox, even with another subaddress.
pub fn probe(command: &Command<'_>) -> Vec<String> {
    let Request { victim, requester: sender, .. } = &command.request;
    let is_for_another = victim.key != sender.key && command.request.verb.form.names_a_victim();
    let other = is_for_another.then(|| victim.address.plain());
    [command.keyword.clone(), command.parameter.clone(), sender.address.plain()]
        .into_iter()
        .chain(other)
        .collect()
}

impl Command<'_> {
    fn is_allowed_by_default(&self) -> bool {
        let Request { victim, requester, .. } = &self.request;
        match &*self.keyword {
            "PURGELIST" | "SENDLIST" | "SETMAIL" => false,
            "UNSUBSCRIBE" => victim.key == requester.key || victim.address == self.from,
            _ => true,
        }
    }
}

/// What the table said of one command.
#[derive(Debug, Default)]
pub struct Ruling {
    flags: Flags,
    /// Whether the entry allows the command. `None` if it does not say, so that the defaults decide.
    honours: Option<bool>,
    referral: Option<Address>,
    at: Option<Location>,
}

/// Splits an entry's output into a file's name and a referral address. Each is `None` unless a flag calls for it.
fn arguments(flags: Flags, text: &Text) -> (Option<Text>, Option<Text>) {
    let mut parts =
        text.split(',', if flags.intersects(FILE) && flags.contains(REFER) { 2 } else { 1 }).into_iter();
    let mut next_if = |is_wanted: bool| is_wanted.then(|| parts.next().unwrap_or_default());
    (next_if(flags.intersects(FILE)), next_if(flags.contains(REFER)))
}

/// Resolves a file's name against `folder`. Text that a sender wrote may be part of the name, but must not lead to
/// another folder.
fn path(name: &Text, folder: &Path) -> Result<PathBuf, String> {
    let leaves = name.chars().any(|(c, author)| c == '/' && author == Author::Stranger)
        || (name.has_strangers() && name.as_str().contains(".."));
    if leaves {
        return Err("the sender's text would lead out of the folder".into());
    }
    Ok(folder.join(name.as_str().trim()))
}

/// Reads the file that an entry's output names.
pub fn read(name: &Text, folder: &Path) -> Result<TextFile, String> {
    TextFile::read(&path(name, folder)?, FILE_LIMIT, &mut Report::default())
        .map_err(|error| error.to_string())
}

impl Ruling {
    /// An error says why the entry's file of addresses could not be read.
    pub fn new(outcome: &Outcome<'_>, sender: &Person, site: &Site, folder: &Path) -> Result<Self, String> {
        let flags = outcome.flags;
        let (file, referral) = arguments(flags, &outcome.text);
        let mut honours = flags.intersects(HONOUR).then_some(true);
        if let Some(name) = file
            && !flags.intersects(REFUSE)
        {
            let mut report = Report::default();
            let is_listed =
                Members::parse(&read(&name, folder)?, site, &mut report).joined(&sender.key).is_some();
            // The line that could not be read may be this sender's.
            if let Some(error) = report.first_error()
                && !is_listed
            {
                return Err(error.to_string());
            }
            if flags.contains(ONLY_LISTED) {
                honours = Some(is_listed);
            } else if is_listed {
                honours = Some(false);
            }
        }
        let referral = referral.map(|text| text.as_str().trim().parse::<Address>());
        if flags.intersects(REFUSE) || matches!(referral, Some(Err(_))) {
            honours = Some(false);
        }
        Ok(Self {
            flags,
            honours,
            referral: referral.and_then(Result::ok),
            at: outcome.source_of(HONOUR | REFUSE),
        })
    }

    pub fn wants_confirmation(&self) -> bool {
        self.flags.contains(CONFIRM) && self.honours != Some(false)
    }

    /// Merges in the result of the second probe, which has the input flag K and asks about the confirmed command.
    pub fn after_confirmation(self, confirmed: Self) -> Self {
        Self {
            flags: confirmed.flags | self.flags.among(Flags::from_list(&[CONFIRM, ASK_SENDER])),
            honours: confirmed.honours.or(self.honours),
            ..confirmed
        }
    }

    /// Whether the operator's entry lets the command go on, in which case the list's default action is skipped.
    pub fn honours(&self, command: &Command<'_>) -> bool {
        self.honours.unwrap_or(self.flags.intersects(ASKS_SOMEONE) && command.is_allowed_by_default())
    }

    /// Changes the rules' decision, and the command, as the entry's flags ask.
    pub fn apply(&self, command: &mut Command<'_>, decision: &mut ListDecision) {
        let rule = Rule::at(Source::MailservAccess, self.at.clone());
        if decision.denies {
            return;
        }
        // A list in Majordomo's dialect has had Majordomo's defaults applied, so PMDF's are not. The exception is
        // PURGE/LIST, which Majordomo lacks.
        let is_majordomos =
            command.request.list.settings.dialect == ListDialect::Majordomo && command.keyword != "PURGELIST";
        if !self.honours.unwrap_or(decision.is_explicit || is_majordomos || command.is_allowed_by_default()) {
            decision.rule = rule;
            return decision.deny("The site does not give you this access.");
        }
        if (self.honours.is_some() && decision.rule.at.is_none()) || self.flags.intersects(ASKS_SOMEONE) {
            decision.rule = rule;
        }
        if self.flags.contains(CONFIRM) {
            let asks_sender = self.flags.contains(ASK_SENDER) || !command.request.verb.form.names_a_victim();
            let (party, person) = if asks_sender {
                (Party::Requester, &command.request.requester)
            } else {
                (Party::Victim, &command.request.victim)
            };
            let is_asked = |round: &Round| {
                let asks_them =
                    |ask: &Ask| ask.notice.approvals > 0 && ask.addresses == [person.address.clone()];
                !round.fulfills && round.asks.iter().any(asks_them)
            };
            if !decision.rounds.iter().any(is_asked) {
                let settings = &command.request.list.settings;
                let asks =
                    vec![Ask { notice: Notice::confirm(party), addresses: vec![person.address.clone()] }];
                let (lifetime, remind) = (settings.token_lifetime.0, settings.token_remind.0);
                decision.rounds.insert(0, Round { asks, lifetime, fulfills: false, remind });
            }
        }
        if self.referral.is_some() {
            decision.forward.clone_from(&self.referral);
            if self.flags.contains(SILENT) {
                decision.silence();
            }
        }
        if !self.flags.contains(KEEP_NOTIFY) {
            command.qualifiers.retain(|qualifier| !qualifier.ends_with("notify"));
        }
        let says_comments = command.qualifiers.iter().any(|qualifier| qualifier.ends_with("comments"));
        if self.flags.contains(NO_COMMENTS) && command.is_send_list() && !says_comments {
            command.qualifiers.push("nocomments");
        }
    }
}

/// Warns of MAILSERV_ACCESS entries that cannot work. `takes_commands` says whether any address takes list commands.
pub fn lint(mappings: &Mappings, takes_commands: bool, folder: &Path, report: &mut Report) {
    let Some(table) = mappings.table(TABLE) else { return };
    if !takes_commands && !table.entries.is_empty() {
        report.push(table.place.clone().warning(
            format!("no address takes commands, so nothing uses {TABLE}"),
            "add a [list.\"NAME@DOMAIN\"] section, or set `addresses` under [list_commands]",
        ));
    }
    for entry in &table.entries {
        let (template, flags) = (&entry.template, entry.template.flags());
        let mut warn = |cause: String, cure: &str| report.push(entry.template_place().warning(cause, cure));
        for flag in flags.without(HONOUR | REFUSE | FILE | ASKS_SOMEONE | MODIFIERS).iter() {
            warn(format!("`${flag}` means nothing in {TABLE}"), "remove it");
        }
        for flag in template.tested_flags().without(CONFIRMED.with(HAD_BAR)).iter() {
            warn(format!("{TABLE} never sets the input flag {flag}"), "remove the test");
        }
        if entry.pattern.fields() > 4 {
            warn(format!("the probes of {TABLE} have at most 4 fields"), "count the bars in the pattern");
        }
        if template.is_open_ended() || template.goes_on() {
            continue;
        }
        for (flag, partner) in [(ASK_SENDER, CONFIRM), (SILENT, REFER)] {
            if flags.contains(flag) && !flags.contains(partner) {
                warn(format!("`${flag}` does nothing without `${partner}`"), "add that flag");
            }
        }
        if flags.contains(ONLY_LISTED) && flags.contains(NOT_LISTED) {
            warn("`$>` does nothing beside `$<`".into(), "use one of them");
        }
        let (file, referral) = arguments(flags, &template.sketch());
        if let Some(Err(why)) = file.filter(|name| !name.has_strangers()).map(|name| read(&name, folder)) {
            warn(format!("commands that match get 451: {why}"), "name a file of addresses");
        }
        let referral = referral.filter(|text| !text.has_strangers());
        if let Some(Err(why)) = referral.map(|text| text.as_str().trim().parse::<Address>()) {
            warn(format!("commands that match are refused: {why}"), "put the referral address after `$*`");
        }
    }
}
