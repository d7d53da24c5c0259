//! Commands for the list manager, such as `subscribe`.
//!
//! Each command is put to MAILSERV_ACCESS and to the list's rules. The commands that pass are sent on in a new
//! message, so that the list manager sees nothing that was not checked.

use super::examination::{Examination, LIST};
use super::gate::{Admission, Rewritten};
use crate::access::Probe;
use crate::lists::command::{Command, Reader};
use crate::lists::mailserv::{self, Ruling};
use crate::lists::{List, ListDecision};
use crate::mapping::{Flags, Outcome};
use crate::message::compose::{Entity, opening_fields};
use crate::message::{Message, Version};
use crate::policy::facts::Context;
use crate::smtp::address::Address;
use crate::system::metrics::LookupKind;
use crate::system::{blocking, metrics};
use crate::trace::{Kind, Refusal, Rule, Source};

/// What has come of a message's commands so far.
#[derive(Default)]
struct Results {
    /// What the sender is to be told.
    replies: Vec<String>,
    first_denial: Option<Rule>,
    allowed: Vec<Batch>,
}

/// Allowed commands that are sent on together in one message.
struct Batch {
    admission: Admission,
    from: Address,
    lines: String,
}

/// `home` is the list that the commands are about unless they name another.
pub async fn examine<'a>(
    examination: &mut Examination<'a, '_>,
    home: Option<&'a List>,
    subject: &str,
    text: &str,
) -> Result<(), Refusal> {
    let policy = examination.facts.context.policy;
    let author = match &examination.author {
        Some(author) => author.clone(),
        None if examination.facts.message.field("From").is_none() => examination.sender.clone(),
        None => {
            examination.gate.refuse(LIST, "The From field must hold one valid address.");
            return Ok(());
        }
    };
    let requester = examination.sender.clone();
    let domain = &examination.mailbox.domain;
    let reader = Reader { lists: &policy.lists, site: &policy.site, domain, requester, author, home };
    let mut results = Results::default();
    for command in reader.read(subject, text) {
        match command {
            Ok(command) => examine_one(examination, command, &mut results).await?,
            Err(why) => {
                examination.gate.trace.note(Kind::Fact, None, || why.clone());
                results.replies.push(why);
            }
        }
    }
    conclude(examination, home.unwrap_or(&policy.lists.global), results).await
}

async fn examine_one<'a>(
    examination: &mut Examination<'a, '_>,
    mut command: Command<'a>,
    results: &mut Results,
) -> Result<(), Refusal> {
    let mut decision = decide(examination, &mut command).await?;
    examination.protect_third_parties(&command.request, &mut decision).await;
    examination.mail_files(&command.request, &decision).await;
    if !decision.is_silent() {
        results.replies.extend(decision.reply(&command.request));
    }
    let trace = &mut examination.gate.trace;
    if decision.denies {
        trace
            .note(Kind::Action, decision.rule.at.as_ref(), || format!("denies: {}", command.request.summary));
        results.first_denial.get_or_insert(decision.rule);
        return Ok(());
    }
    trace.note(Kind::Action, None, || format!("passes on: {}", command.shown()));
    let admission = examination.admission(&command.request, &decision);
    let can_take_it = |batch: &&mut Batch| admission.can_join(&batch.admission) && batch.from == command.from;
    match results.allowed.iter_mut().find(can_take_it) {
        Some(batch) => batch.lines += &command.line(),
        None => results.allowed.push(Batch { admission, from: command.from.clone(), lines: command.line() }),
    }
    Ok(())
}

/// Admits the allowed commands, and sends the sender any replies. If no command passes, the message is refused
/// with the replies as the reason, so that we need not send mail of our own.
async fn conclude(
    examination: &mut Examination<'_, '_>,
    list: &List,
    results: Results,
) -> Result<(), Refusal> {
    let Results { replies, first_denial, allowed } = results;
    if allowed.is_empty() {
        let has_no_command = replies.is_empty() && first_denial.is_none();
        let text = if has_no_command { help(examination).await? } else { replies.join("\n") };
        examination.gate.refuse(first_denial.unwrap_or(LIST), &text);
    } else if !replies.is_empty() {
        let to = examination.sender.address.clone();
        examination.write(list, "a reply", &to, "Your commands", replies.join("\n\n")).await;
    }
    for Batch { admission, from, lines } in allowed {
        let rewritten = Rewritten { version: message_of(examination, &from, &lines), sender: from };
        examination.gate.admissions.push(Admission { rewritten: Some(rewritten), ..admission });
    }
    Ok(())
}

/// Decides on one command, by MAILSERV_ACCESS and the list's rules.
async fn decide<'a>(
    examination: &mut Examination<'a, '_>,
    command: &mut Command<'a>,
) -> Result<ListDecision, Refusal> {
    let Context { policy, now, .. } = examination.facts.context;
    let fields = mailserv::probe(command);
    let TableAnswer { mut ruling, mut is_doubtful } =
        ask_table(examination, &fields, Flags::default()).await?;
    if ruling.wants_confirmation() {
        let confirmed = ask_table(examination, &fields, mailserv::CONFIRMED).await?;
        ruling = ruling.after_confirmation(confirmed.ruling);
        is_doubtful |= confirmed.is_doubtful;
    }
    let is_honoured = ruling.honours(command);
    let trace = &mut examination.gate.trace;
    let mut decision = policy.lists.decide(&command.request, is_honoured, now, trace);
    for list in policy.lists.each() {
        if command.concerns_every_list() && decision.passes_at_once() {
            command.request.list = list;
            decision = policy.lists.decide(&command.request, is_honoured, now, trace);
        }
    }
    ruling.apply(command, &mut decision);
    if decision.denies && is_doubtful { Err(Refusal::local_problem(decision.rule)) } else { Ok(decision) }
}

#[derive(Default)]
struct TableAnswer {
    ruling: Ruling,
    /// Whether a look-up failed while the table was asked.
    is_doubtful: bool,
}

async fn ask_table(
    examination: &mut Examination<'_, '_>,
    fields: &[String],
    flags: Flags,
) -> Result<TableAnswer, Refusal> {
    let policy = examination.facts.context.policy;
    let sender = examination.sender.clone();
    let Some(outcome) = probe(examination, fields, flags).await? else { return Ok(TableAnswer::default()) };
    match blocking::run(|| Ruling::new(&outcome, &sender, &policy.site, policy.config.folder())) {
        Ok(ruling) => Ok(TableAnswer { ruling, is_doubtful: outcome.is_doubtful }),
        Err(why) => {
            let rule = outcome.rule(Source::MailservAccess, mailserv::FILE);
            metrics::lookup_failed(LookupKind::File, mailserv::TABLE, &why);
            examination.gate.trace.note(Kind::Lookup, None, || why);
            Err(Refusal::local_problem(rule))
        }
    }
}

/// Asks MAILSERV_ACCESS about `fields`. Returns `None` if the site has no such table.
async fn probe<'e>(
    examination: &'e mut Examination<'_, '_>,
    fields: &[String],
    flags: Flags,
) -> Result<Option<Outcome<'e>>, Refusal> {
    let mut probe = fields.iter().fold(Probe::default(), |probe, field| probe.field(field));
    probe.flags = probe.flags | flags;
    examination.services.tables(None).by_name(mailserv::TABLE, &probe, &mut examination.gate.trace).await
}

/// What to tell someone whose message held no command: the file that ERRORHELP names, if any.
async fn help(examination: &mut Examination<'_, '_>) -> Result<String, Refusal> {
    let folder = examination.facts.context.policy.config.folder();
    let sender = examination.sender.address.plain();
    let outcome = probe(examination, &["ERRORHELP".into(), sender.clone(), sender], Flags::default()).await?;
    if let Some(outcome) = outcome.filter(mailserv::names_help_file) {
        match mailserv::read(&outcome.text, folder) {
            Ok(file) => return Ok(file.text),
            Err(why) => metrics::lookup_failed(LookupKind::File, mailserv::TABLE, why),
        }
    }
    Ok("The message holds no command. Send `help` to learn them.".into())
}

/// A message that holds these commands, and nothing else of the sender's.
fn message_of(examination: &Examination<'_, '_>, from: &Address, lines: &str) -> Version {
    let Context { policy, now, .. } = examination.facts.context;
    let to = examination.mailbox.address.text();
    let fields = opening_fields(&from.text(), &to, "Checked commands", &policy.site.hostname, now);
    Version::rewritten(Message::parse(&Entity::text(lines).into_mail(fields).head))
}
