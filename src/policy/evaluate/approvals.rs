//! Puts the copies for which a script has said `approve` behind a gate, like that of a moderated list.
//!
//! Until all recipients are evaluated, such a copy counts as held. So it causes no notices, and a redirect cannot get
//! it past the approver.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::evaluation::Evaluation;
use crate::lists::{Ask, Notice, Party, Round};
use crate::message::{Field, addresses};
use crate::policy::facts::MessageFacts;
use crate::policy::lists::{ApprovalRequest, ForScript, WordedAsk, WordedRound};
use crate::policy::outcome::{Approving, Route};
use crate::sieve::Directory;
use crate::smtp::address::Address;
use crate::smtp::site::MailboxKey;
use crate::system::clock::DAY;
use crate::text::escape::{Escaped, clip};
use crate::trace::{Kind, Refusal, Rule, Source};

/// The most people who are sent one request. Others can still answer it in the console.
const MOST_ASKED: usize = 32;

/// Makes the requests for approval. Recipients whose copies wait for the same approvals share one request.
pub async fn ask(facts: MessageFacts<'_>, evaluation: &mut Evaluation) -> Result<(), Refusal> {
    // The indexes of the outcomes that share each request, keyed by the first of them.
    let mut requests = BTreeMap::<usize, Vec<usize>>::new();
    let outcomes = &mut evaluation.outcomes;
    for (index, outcome) in outcomes.iter().enumerate().filter(|(_, outcome)| !outcome.approvals.is_empty()) {
        let first = requests.keys().copied().find(|&first| outcomes[first].approvals == outcome.approvals);
        requests.entry(first.unwrap_or(index)).or_default().push(index);
    }
    for (first, indexes) in requests {
        let recipients: BTreeSet<_> = indexes.iter().map(|&index| outcomes[index].given.plain()).collect();
        let Some(request) = request(facts, &outcomes[first].approvals, &recipients).await? else {
            for index in indexes {
                let trace = &mut outcomes[index].trace;
                trace.note(Kind::Fact, None, || "nobody but the author could approve, so it is held".into());
            }
            continue;
        };
        let waits_for = format!("hold: {request}");
        let admission = evaluation.gates.await_approval(outcomes[first].rule.clone(), request);
        for index in indexes {
            let outcome = &mut outcomes[index];
            outcome.trace.note(Kind::Verdict, outcome.rule.at.as_ref(), || waits_for.clone());
            for delivery in &mut outcome.deliveries {
                (delivery.route, delivery.admission) = (Route::Waiting, Some(admission));
            }
        }
    }
    Ok(())
}

/// `None` if one of the approvals has no approver but the message's author.
async fn request(
    facts: MessageFacts<'_>,
    approvals: &[Approving],
    recipients: &BTreeSet<String>,
) -> Result<Option<ApprovalRequest>, Refusal> {
    let (site, transaction) = (&facts.context.policy.site, facts.transaction);
    let field = |name| Escaped(clip(facts.message.field(name).map_or("", Field::decoded), 300)).to_string();
    let sender = transaction.author.as_ref().unwrap_or(&transaction.mail.sender);
    let to = clip(&recipients.iter().map(String::as_str).collect::<Vec<_>>().join(", "), 4000).to_owned();
    let authors = authors(facts).await?;
    let mut rounds = Vec::new();
    for Approving { approve, reason, .. } in approvals {
        let mut approvers = people_behind(facts, &approve.approvers).await?;
        approvers.retain(|key, _| !authors.contains(key));
        if approvers.is_empty() {
            return Ok(None);
        }
        let text = format!(
            "This message waits for your approval.\n\nFrom:    {}\nSent by: {sender}\nTo:      {}\nSubject: {}\nReason:  {reason}",
            field("From"),
            Escaped(&to),
            field("Subject")
        );
        let notice =
            Notice { approvals: 1, attach: true, ..Notice::confirm(Party::Moderators(String::new())) };
        let ask = Ask { notice, addresses: approvers.values().take(MOST_ASKED).cloned().collect() };
        let remind = if approve.within > DAY { approve.within / 2 } else { Duration::ZERO };
        rounds.push(WordedRound {
            round: Round { asks: vec![ask.clone()], lifetime: approve.within, fulfills: false, remind },
            asks: vec![WordedAsk {
                ask,
                text,
                chain_text: None,
                moderators: approvers.into_keys().collect(),
            }],
        });
    }
    Ok(Some(ApprovalRequest {
        list: site.postmaster(),
        owner: site.postmaster(),
        moderators: rounds.iter().flat_map(|round| round.asks[0].moderators.clone()).collect(),
        summary: format!("mail from {sender} to {}", clip(&to, 200)),
        reason: approvals.iter().map(|approval| approval.reason.as_str()).collect::<Vec<_>>().join(" "),
        is_post: true,
        rounds,
        for_script: Some(ForScript {
            authors: authors.into_iter().collect(),
            sender_to_tell: (transaction.is_from_inside() && site.mailbox(sender).is_local)
                .then(|| sender.clone()),
            subject: field("Subject"),
        }),
    }))
}

/// The people whose mail this is. Without a login, those are whoever the envelope and the From field name.
async fn authors(facts: MessageFacts<'_>) -> Result<BTreeSet<MailboxKey>, Refusal> {
    let transaction = facts.transaction;
    let named = match (&transaction.mail.login, &transaction.author) {
        (Some(_), Some(author)) => vec![author.clone()],
        _ => {
            let from = facts.message.field("From").map(|from| addresses::find_all(&from.unfolded()));
            let named = from.unwrap_or_default().into_iter().take(8).chain([transaction.mail.sender.clone()]);
            named.filter(|address| !address.is_null()).collect()
        }
    };
    let mut authors = BTreeSet::new();
    for address in named {
        authors.insert(facts.context.policy.site.mailbox(&address).key());
        // Of an address that several people share, we cannot tell which of them wrote.
        let people = people_behind(facts, &[address]).await?;
        if people.len() == 1 {
            authors.extend(people.into_keys());
        }
    }
    Ok(authors)
}

async fn people_behind(
    facts: MessageFacts<'_>,
    addresses: &[Address],
) -> Result<BTreeMap<MailboxKey, Address>, Refusal> {
    let mut people = BTreeMap::new();
    for address in addresses {
        let found = facts.context.policy.people_behind(address).await;
        let found = found.map_err(|_| Refusal::local_problem(Rule::of(Source::Alias)))?;
        people.extend(found.iter().map(|person| (person.key(), person.own_address())));
    }
    Ok(people)
}
