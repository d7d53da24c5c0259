//! Addresses that scripts produce: the targets of redirects, and the recipients of notices.
//!
//! The MTA does not check these addresses, so we put them to our recipient tables, with the script's owner as an
//! internal sender. A redirect's target is then evaluated like any recipient, with its own scripts.

use std::fmt::{self, Display};

use super::authors;
use super::copy::{Arriving, TargetCopy};
use super::evaluation::Interrupt;
use super::evaluator::Evaluator;
use super::forwarding::{add_resent_fields, is_bounce_from, is_in_a_loop};
use super::levels::Levels;
use super::screening::{Made, screen};
use crate::access::RecipientResult;
use crate::config::RedirectSender;
use crate::message::Version;
use crate::policy::automatic::may_be_bounce;
use crate::policy::facts::{Context, MessageFacts, Recipient, Target};
use crate::policy::quotas::redirects_hourly;
use crate::policy::resolve::{BareNames, Reached, Resolution, fetch_scripts, look_up_mailbox};
use crate::sieve::{Edits, Redirect};
use crate::smtp::address::Address;
use crate::smtp::envelope::{Channel, MailFrom, Parameters, RcptTo};
use crate::system::limits::Limit;
use crate::trace::{Kind, Level, Refusal, Rule, Source, Stage};

/// The most redirects that are followed for each mailbox behind a recipient. Beyond this limit, mail stays in the
/// mailbox that it has reached.
const MAX_REDIRECTS: usize = 200;

/// One `redirect` action, with its level and the results of all the target's scripts.
pub struct Request<'a> {
    pub redirect: &'a Redirect,
    pub version: &'a Version,
    pub level: Level,
    pub levels: &'a Levels,
}

pub enum NotRedirected {
    TooMany,
    OverHourlyLimit,
    /// The operator's rules do not let a user's edits through.
    Stopped(Rule),
    /// FROM_ACCESS would not take mail from the script's owner.
    OwnerMayNotSend(Rule),
    Refused(Refusal),
    Loop,
    OwnBounce,
}

impl Display for NotRedirected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooMany => f.write_str("there are too many"),
            Self::OverHourlyLimit => f.write_str("the user is over `sieve.redirects_per_hour`"),
            Self::Stopped(rule) => write!(f, "the edited message is stopped by {rule}"),
            Self::OwnerMayNotSend(rule) => write!(f, "{rule} does not let the user send"),
            Self::Refused(Refusal { reply, rule }) => write!(f, "{reply}, by {rule}"),
            Self::OwnBounce => f.write_str("the message is a bounce from there"),
            Self::Loop => f.write_str("the message is in a loop"),
        }
    }
}

/// The address in whose name a script at `level` sends mail: the user's, or else the postmaster's.
pub fn owner(facts: MessageFacts<'_>, level: Level, target: &Target) -> Address {
    if level.is_users() {
        target.mailbox.own_address()
    } else {
        facts.transaction.postmaster(&facts.context.policy.site)
    }
}

/// Queues the redirect's target for evaluation and returns `None`, or returns why the redirect is not made.
pub async fn queue(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &mut TargetCopy<'_>,
    request: Request<'_>,
) -> Result<Option<NotRedirected>, Interrupt> {
    let (facts, Request { redirect, version, level, levels }) = (evaluator.facts, &request);
    let followed = evaluator.redirects.entry((copy.arriving.origin, copy.first_mailbox())).or_default();
    *followed += 1;
    if *followed > MAX_REDIRECTS {
        if *followed == MAX_REDIRECTS + 1 {
            Limit::Redirects.reached(copy.first_mailbox());
        }
        return Ok(Some(NotRedirected::TooMany));
    }

    let owner = owner(facts, *level, copy.target);
    if level.is_users()
        && let Some(rule) = authors::rule_against_sending(evaluator, &owner).await?
    {
        return Ok(Some(NotRedirected::OwnerMayNotSend(rule)));
    }
    let parameters = Parameters::parse(redirect.notify.as_ref().map(|flags| format!("NOTIFY={flags}")));
    let mut recipient = resolve(evaluator, &owner, RcptTo::new(&redirect.target.path(), parameters)).await?;
    match recipient.refusal().cloned() {
        Some(refusal) if refusal.reply.is_temporary() && level.is_system() => return Err(refusal.into()),
        Some(refusal) => return Ok(Some(NotRedirected::Refused(refusal))),
        None => {}
    }
    // The header is searched for signs of a loop only if the mail goes to another site, a pipe or a file. Between
    // local mailboxes, `Arriving::chain` shows a loop for certain.
    let leaves_our_sight =
        recipient.targets.iter().any(|target| !target.mailbox.is_local || !target.is_person);
    if leaves_our_sight && is_in_a_loop(facts.message, &owner, &redirect.target) {
        return Ok(Some(NotRedirected::Loop));
    }
    if leaves_our_sight && !level.is_system() && may_be_bounce(&facts.transaction.mail.sender) {
        let addresses = recipient.targets.iter().map(Target::address).chain([&redirect.target]);
        if is_bounce_from(facts.message, addresses)
            .map_err(|_| Refusal::local_problem(Rule::of(Source::Spool)))?
        {
            return Ok(Some(NotRedirected::OwnBounce));
        }
    }
    fetch_scripts(facts.context, &mut recipient, Reached::ByRedirect { from: &copy.target.channel }).await;

    let edits =
        Edits { version: (*version).clone(), spam_score: levels.edits.spam_score, ..Edits::default() };
    let mut arriving =
        Arriving { edits, hold: copy.hold.clone(), redirector: Some(owner.clone()), ..copy.arriving.clone() };
    arriving.approvals.clone_from(&copy.outcome.approvals);
    arriving.chain.push(copy.target.mailbox.key());
    if let Some(rule) = check_users_edits(evaluator, copy, &request, &recipient, &mut arriving).await? {
        return Ok(Some(NotRedirected::Stopped(rule)));
    }
    if level.is_users() && leaves_the_site(&recipient) && !is_within_hourly_limit(evaluator, copy).await? {
        return Ok(Some(NotRedirected::OverHourlyLimit));
    }
    set_envelope(facts.context, &mut arriving, redirect, &owner, &recipient);
    let Context { policy, now, .. } = facts.context;
    add_resent_fields(&mut arriving.edits.version, &policy.config.sieve, redirect, &owner, now);
    evaluator.redirected.push_back((recipient, arriving));
    Ok(None)
}

/// Checks a redirected message that a user's script has edited: it must name no author that the user may not use,
/// and it must pass screening. Returns the rule that stops the message, if any.
async fn check_users_edits(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &mut TargetCopy<'_>,
    request: &Request<'_>,
    recipient: &Recipient,
    arriving: &mut Arriving,
) -> Result<Option<Rule>, Interrupt> {
    let (facts, Request { version, level, levels, .. }) = (evaluator.facts, request);
    let before = levels.before_users();
    // An operator's redirect that gives the verdict also carries the edits of later levels, so it can hold a
    // user's edits too.
    if *version != before && (level.is_users() || **version == levels.edits.version) {
        arriving.is_edited_by_user = true;
        arriving.edits.version = authors::for_version(facts, copy, version, before).await?;
        if authors::is_reworded(facts.message, version, before)
            && facts.context.policy.site.mailbox(&arriving.sender).is_local
        {
            reset_sender(arriving, &copy.target.mailbox.own_address());
        }
    }
    if !arriving.is_edited_by_user {
        return Ok(None);
    }
    let message = arriving.edits.version.to_message(facts.message);
    let made = Made { message: &message, recipient, targets: &recipient.targets };
    let screening = screen(evaluator, copy, levels, made).await?;
    if let Some(version) = screening.rewritten {
        arriving.edits.version = version;
    }
    arriving.hold = arriving.hold.take().or(screening.hold);
    Ok(if arriving.hold.is_some() { None } else { screening.stop })
}

fn leaves_the_site(recipient: &Recipient) -> bool {
    recipient.targets.iter().any(|target| !target.mailbox.is_local)
}

/// Whether the user's hourly limit allows one more redirect to another site. If so, the redirect is counted.
async fn is_within_hourly_limit(
    evaluator: &mut Evaluator<'_, '_>,
    copy: &TargetCopy<'_>,
) -> Result<bool, Interrupt> {
    let context = evaluator.facts.context;
    let state = evaluator.services.get()?.state;
    let user = copy.target.mailbox.key();
    let (key, quota) = (format!("redirects from {user}"), redirects_hourly(context.policy));
    if !evaluator.redirects_in_the_hour.has_room(state, &key, quota, context.now).await {
        Limit::RedirectsPerHour.reached(user);
        return Ok(false);
    }
    evaluator.evaluation.marks.push(evaluator.redirects_in_the_hour.count(key, quota));
    Ok(true)
}

fn set_envelope(
    context: Context<'_>,
    arriving: &mut Arriving,
    redirect: &Redirect,
    owner: &Address,
    to: &Recipient,
) {
    let by_default =
        leaves_the_site(to) && context.policy.config.sieve.redirect_sender == RedirectSender::Owner;
    if redirect.reset_sender.unwrap_or(by_default) {
        reset_sender(arriving, owner);
    }
    if let Some(ret) = &redirect.ret {
        arriving.mail_parameters.set("RET", ret);
    }
}

/// Makes `owner` the envelope sender. A null sender is left as it is, or a bounce could go back and forth for ever.
fn reset_sender(arriving: &mut Arriving, owner: &Address) {
    if !arriving.sender.is_null() {
        arriving.sender = owner.clone();
    }
}

/// Resolves `to`, or returns `None` if a notice from `owner` may not go there. A notice passes neither the
/// recipient's own scripts nor a list's gate. So no table may refuse, discard or hold it, and `to` must not lead
/// to a list.
pub async fn recipient_of_notice(
    evaluator: &mut Evaluator<'_, '_>,
    owner: &Address,
    to: &Address,
) -> Result<Option<Recipient>, Interrupt> {
    let recipient = resolve(evaluator, owner, RcptTo::to(to)).await?;

    let passes = |result: &RecipientResult| {
        !result.response.is_refused()
            && result.forced.is_none()
            && result.handling.hold.is_none()
            && result.handling.forced_for_all.is_none()
    };
    let may_send = recipient.lists.is_empty()
        && recipient.targets.iter().all(|target| passes(&target.result) && target.lists.is_empty());
    Ok(may_send.then_some(recipient))
}

async fn resolve(
    evaluator: &mut Evaluator<'_, '_>,
    owner: &Address,
    rcpt: RcptTo,
) -> Result<Recipient, Interrupt> {
    let context = evaluator.facts.context;
    let tables = evaluator.services.get()?.tables(None);
    let mail = MailFrom { sender: owner.clone(), ..MailFrom::default() };
    let submission = authors::submission_by_script(&mail, &Channel::Intranet);
    let mailbox = look_up_mailbox(context.policy, &rcpt.address).await;
    let mailbox = mailbox.map_err(|_| Refusal::local_problem(Rule::of(Source::Alias)))?;
    let mut trace = context.new_trace(Stage::Message);
    trace.note(Kind::Fact, None, || format!("sent on by {owner}"));
    let first = evaluator.facts.transaction.recipients.first();
    let bare_names =
        first.map_or(BareNames::Primary, |first| BareNames::shown_by(context, &first.rcpt, &first.mailbox));
    let recipient = Resolution { context, tables, submission, rcpt, mailbox, bare_names, trace }
        .run(RecipientResult::default())
        .await;
    match recipient.refusal() {
        // Only a failure of ours defers the message. A table's own 4xx may stand for weeks, and would
        // keep the other recipients waiting.
        Some(refusal) if refusal.is_local_problem() => Err(refusal.clone().into()),
        _ => Ok(recipient),
    }
}
