//! Calls a session's stages in order for a saved message, as an MTA would.

use std::sync::Arc;

use super::given::Envelope;
use super::report::Report;
use crate::message::Message;
use crate::policy::facts::Surroundings;
use crate::policy::load::Policy;
use crate::policy::session::Session;
use crate::smtp::envelope::{Client, Mta};
use crate::trace::Stage;

pub async fn replay(
    policy: &Arc<Policy>,
    surroundings: Surroundings,
    envelope: &Envelope,
    message: &Message,
) -> Report {
    let Envelope { client, source_channel, helo, mail, recipients } = envelope;
    let explains = surroundings.explains;
    let mut session = Session::new(policy.clone(), surroundings);
    let mut report = Report::new(envelope);

    let mta = match client.mta {
        Mta::Unknown if policy.postfix.is_some() => Mta::Postfix,
        Mta::Unknown if policy.virtusertable.is_some() => Mta::Sendmail,
        given => given,
    };
    let answer = session.connect(Client { mta, ..client.clone() }).await;
    if !report.add_stage(Stage::Connect, answer, recipients, policy) {
        return report;
    }
    session.helo(helo);
    session.name_channel(source_channel.clone());
    if !report.add_stage(Stage::Mail, session.mail(mail.clone()).await, recipients, policy) {
        return report;
    }
    let mut has_recipient = false;
    for rcpt in recipients {
        let answer = session.rcpt(rcpt.clone()).await;
        has_recipient |= report.add_stage(Stage::Rcpt, answer, std::slice::from_ref(rcpt), policy);
    }
    if !has_recipient {
        return report;
    }
    let decision = match session.header(message, "").await {
        Some(decision) => decision,
        None => session.message(message, "").await,
    };
    report.add_decision(decision, message, policy, explains);
    report
}
