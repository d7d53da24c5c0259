//! Examines a post at a list's gate.

use super::examination::{Examination, LIST, unreadable};
use crate::lists::post::Poster;
use crate::lists::{List, history, post};
use crate::policy::facts::{Context, MessageFacts};
use crate::policy::resolve::is_logins_own;
use crate::protection::dmarc::Verdict;
use crate::smtp::site::MailboxKey;
use crate::system::blocking;
use crate::trace::Refusal;

pub async fn examine<'a>(examination: &mut Examination<'a, '_>, list: &'a List) -> Result<(), Refusal> {
    let MessageFacts { context: Context { policy, now, .. }, transaction, message, .. } = examination.facts;
    // After a redirect the script's owner counts as the author. The DMARC result and the login are about the
    // original author, so they are not used.
    let (mut verdict, mut login) = (None, None);
    if !examination.is_redirected {
        verdict = transaction.authentication.as_ref().map(|results| results.dmarc.verdict);
        login = transaction.mail.login.as_ref().map(|login| policy.site.mailbox_named(login).key());
    }
    let has_own_from = match &examination.author {
        Some(author) if login.is_some() => is_logins_own(policy, transaction, &author.address).await,
        _ => Ok(false),
    };
    let poster = Poster {
        login: login.as_ref().map(MailboxKey::as_str),
        has_own_from: has_own_from.map_err(|_| Refusal::local_problem(LIST))?,
        sender: &examination.sender,
        author: examination.author.as_ref(),
        dmarc: verdict.map(Verdict::name),
        fails_dmarc: verdict == Some(Verdict::Fail),
    };
    let measured =
        blocking::run_if(examination.is_large(), || post::request(list, message, poster, &policy.site, now));
    let (mut request, fingerprints) = measured.map_err(unreadable)?;
    examination.gate.marks =
        history::recall(&mut request, fingerprints, examination.services.state, now).await;

    let mut decision = policy.lists.decide(&request, false, now, &mut examination.gate.trace);
    examination.protect_third_parties(&request, &mut decision).await;
    examination.mail_files(&request, &decision).await;
    let reply = decision.reply(&request);
    if decision.denies {
        examination.gate.refuse(decision.rule, &reply.unwrap_or_default());
        return Ok(());
    }
    if let Some(text) = reply {
        examination.write(list, "a reply", &request.requester.address, &request.summary, text).await;
    }
    let admission = examination.admission(&request, &decision);
    examination.gate.admissions.push(admission);
    Ok(())
}
