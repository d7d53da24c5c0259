//! Mail from a host in `gateways`. The client behind that host is judged once the header has come.
//!
//! A gateway has already accepted the message, and would bounce it to a sender who may be forged. So it is not told of
//! a permanent refusal. The message is accepted, and retained as rejected.

use super::respond::{react, refuse_message, soften};
use crate::access::{RecipientResult, SenderResult};
use crate::config::Check;
use crate::message::Message;
use crate::policy::facts::{Context, Transaction};
use crate::policy::resolve::{Reached, fetch_scripts};
use crate::policy::services::Services;
use crate::protection::{Assessment, Passage};
use crate::smtp::envelope::Channel;
use crate::trace::{Kind, Refusal, Source, Trace};

/// Whether the client is told of `refusal`. A gateway is told of a temporary refusal, and of one that shows a fault
/// in its own set-up: that we do not relay, or that the message is over our limits.
pub fn is_told(transaction: &Transaction, refusal: &Refusal) -> bool {
    !transaction.is_by_gateway()
        || refusal.reply.is_temporary()
        || matches!(refusal.rule.source, Source::Check(Check::Relay) | Source::Limits)
}

/// Turns a refusal of the whole message that the client is not told of into a refusal of each target.
pub fn withhold_refusal(transaction: &mut Transaction) {
    let refusal = transaction.result.response.refusal.clone();
    let Some(refusal) = refusal.filter(|refusal| !is_told(transaction, refusal)) else { return };
    transaction.result.response.refusal = None;
    for target in transaction.recipients.iter_mut().flat_map(|recipient| &mut recipient.targets) {
        target.result.response.refusal.get_or_insert_with(|| refusal.clone());
    }
}

/// Runs the checks that MAIL and RCPT have left out, on the client that the Received fields name.
pub async fn judge_client(
    context: Context<'_>,
    services: &mut Services<'_>,
    transaction: &mut Transaction,
    message: &Message,
    trace: &mut Trace,
) {
    let guard = services.guard();
    let (mut assessment, channel) = match guard.passage(message) {
        Passage::Direct | Passage::FromGateway => {
            return trace
                .note(Kind::Check, None, || "no Received field names a host before our gateways".into());
        }
        Passage::Hidden => {
            trace.note(Kind::Check, None, || {
                "the gateway's Received field names no client, so it is a stranger".into()
            });
            (Assessment { passage: Passage::Hidden, ..Assessment::default() }, None)
        }
        Passage::Behind(hop) => {
            let mut tables = services.tables(None);
            tables.callouts.client = Some(hop.ip);
            let channel = match context.policy.channels.of_client(None, &mut tables, trace).await {
                Ok(channel) => channel,
                Err(refusal) => return refuse_message(transaction, refusal),
            };
            let trust = context.policy.channels.trust(channel.as_ref());
            let assessment = guard.assess(hop.ip, &hop.helo, &transaction.mail, trust).await;
            assessment.explain(format_args!("behind the gateway, {}", hop.ip), trace);
            (Assessment { passage: Passage::Behind(hop), ..assessment }, channel)
        }
    };
    // The checks that need no client have run at MAIL.
    let mut findings = std::mem::take(&mut assessment.findings);
    findings.retain(|finding| !matches!(finding.check, Check::SenderSyntax | Check::Route));
    transaction.assessment = assessment;
    set_channel(context, transaction, channel, trace).await;

    let SenderResult { response, handling, .. } = &mut transaction.result;
    handling.headers.extend(transaction.assessment.spf.as_ref().map(|spf| spf.field.clone()));
    react(context, findings, response, handling, trace);
    if transaction.assessment.standing.is_doubtful {
        soften(response);
    }
    blacklist(context, services, transaction, trace);
}

/// Gives the message the channel that its client would have had, and that channel's scripts. So a stranger's mail is
/// not taken for the site's own because the gateway is one of our hosts.
async fn set_channel(
    context: Context<'_>,
    transaction: &mut Transaction,
    of_client: Option<Channel>,
    trace: &mut Trace,
) {
    let (channels, is_client) = (&context.policy.channels, transaction.assessment.standing.class.is_client());
    let channel = match of_client {
        Some(channel) => channel,
        None if is_client => Channel::Intranet,
        None if channels.is_internal(&transaction.channel) => Channel::Internet,
        None => transaction.channel.clone(),
    };
    transaction.is_internal = is_client || channels.is_internal(&channel);
    if channel != transaction.channel {
        trace.note(Kind::Fact, None, || format!("the source channel becomes {channel}"));
        for recipient in &mut transaction.recipients {
            fetch_scripts(context, recipient, Reached::ByRcpt { source: &channel }).await;
        }
        transaction.channel = channel;
    }
}

/// A blacklisted client may still write to the open recipients, so each recipient is judged by itself.
fn blacklist(
    context: Context<'_>,
    services: &Services<'_>,
    transaction: &mut Transaction,
    trace: &mut Trace,
) {
    let Some(arrival) = transaction.arrival(context) else { return };
    let recipients = transaction.recipients.iter();
    let findings: Vec<_> =
        recipients.map(|recipient| services.guard().blacklist(arrival, &recipient.mailbox)).collect();
    for (recipient, finding) in transaction.recipients.iter_mut().zip(findings) {
        for target in &mut recipient.targets {
            let RecipientResult { response, handling, .. } = &mut target.result;
            react(context, finding.clone(), response, handling, trace);
            if finding.is_some() && transaction.assessment.standing.is_doubtful {
                soften(response);
            }
        }
    }
}
