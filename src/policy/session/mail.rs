//! MAIL: where the message comes from, and whether its sender may send.

use super::content::over_size_limit;
use super::respond::{answer, react, soften};
use super::reverse_connect::verify_sender;
use super::{gateway, login, restrictions};
use crate::access::SenderResult;
use crate::config::{AuthRewrite, Dialect};
use crate::policy::decision::Answer;
use crate::policy::facts::{Context, Transaction};
use crate::policy::services::Services;
use crate::protection::{Assessment, Finding};
use crate::smtp::address::Address;
use crate::smtp::envelope::{Channel, MailFrom};
use crate::system::future::boxed;
use crate::trace::{Kind, Refusal, Stage, Trace};

pub async fn check(
    context: Context<'_>,
    services: &mut Services<'_>,
    mail: MailFrom,
) -> (Transaction, Answer) {
    let transaction = Transaction {
        author: mail.login.as_ref().map(|login| context.policy.site.mailbox_named(login).address),
        author_field: None,
        is_sender_completed: false,
        counts: Default::default(),
        mail,
        channel: Channel::Internet,
        is_internal: false,
        assessment: Assessment::default(),
        result: SenderResult::default(),
        trace: Trace::default(),
        recipients: Vec::new(),
        indexes: Default::default(),
        is_counted: false,
        authentication: None,
    };
    let mut stage = Mail { context, services, transaction, trace: context.new_trace(Stage::Mail) };
    if let Err(refusal) = stage.run_checks().await {
        stage.transaction.result.response.refusal = Some(refusal);
    }
    stage.conclude().await
}

struct Mail<'a, 's> {
    context: Context<'a>,
    services: &'a mut Services<'s>,
    transaction: Transaction,
    trace: Trace,
}

impl Mail<'_, '_> {
    /// Runs the checks of MAIL in order. The first refusal is the one that counts.
    async fn run_checks(&mut self) -> Result<(), Refusal> {
        let channel = self.channel_of_client().await?;
        let findings = self.assess_client(channel.as_ref()).await;
        self.set_channel(channel);
        self.sender_table().await;
        if self.context.policy.protection.is_active {
            login::refuse_suspended(self.services, &mut self.transaction, &mut self.trace).await;
        }
        self.react(findings);
        login::own_sender(self.context, &mut self.transaction, &mut self.trace).await;
        self.declared_size();
        self.reverse_connect().await;
        Ok(())
    }

    /// The channel that PORT_ACCESS, the port or a table such as INTERNAL_IP gives the client.
    async fn channel_of_client(&mut self) -> Result<Option<Channel>, Refusal> {
        let (channels, connection) = (&self.context.policy.channels, self.context.connection);
        if connection.named_channel.is_some() {
            return Ok(connection.named_channel.clone());
        } else if connection.is_sendmail_command() {
            return Ok(Some(Channel::Command));
        }
        let entrance =
            connection.port_result.channel.clone().or_else(|| channels.by_port(&connection.client));
        channels.of_client(entrance, &mut self.services.tables(None), &mut self.trace).await
    }

    /// Finds the client's class, and makes the look-ups of `[protection]`. This comes before FROM_ACCESS, which
    /// needs the class, but the findings are returned so that they take effect after it.
    async fn assess_client(&mut self, channel: Option<&Channel>) -> Vec<Finding> {
        let Context { policy, connection, .. } = self.context;
        let transaction = &mut self.transaction;
        let trust = policy.channels.trust(channel);
        transaction.is_internal = trust.is_internal;
        let Some(ip) = connection.ip() else { return Vec::new() };
        if !policy.protection.is_active {
            return Vec::new();
        }
        let guard = self.services.guard();
        transaction.assessment = boxed(|| guard.assess(ip, &connection.helo, &transaction.mail, trust)).await;
        let by_restrictions =
            || policy.restrictions.allowing(restrictions::arrival(self.context, transaction)?);
        if let Some(at) = connection.port_result.spared_at.clone().or_else(by_restrictions) {
            transaction.assessment.spare(at);
        }
        transaction.assessment.explain(ip, &mut self.trace);
        std::mem::take(&mut transaction.assessment.findings)
    }

    fn set_channel(&mut self, of_client: Option<Channel>) {
        let transaction = &mut self.transaction;
        let is_client = transaction.assessment.standing.class.is_client();
        transaction.is_internal |= is_client;
        let Context { policy, connection, .. } = self.context;
        let arrival = of_client.unwrap_or(if is_client { Channel::Intranet } else { Channel::Internet });
        transaction.channel = match transaction.mail.login {
            Some(_) if !connection.is_sendmail_command() && connection.named_channel.is_none() => {
                policy.channels.after_login(&arrival)
            }
            _ => arrival.clone(),
        };
        self.trace.note(Kind::Fact, None, || format!("the source channel is {}", transaction.channel));

        // A login's channel takes what it does not set itself from the channel at which the client arrived.
        let mut sections =
            [&transaction.channel, &arrival].into_iter().filter_map(|one| policy.channels.section(one));
        transaction.author_field = sections.clone().find_map(|section| section.authrewrite);
        let sender = &mut transaction.mail.sender;
        if let Some(host) = sections.find_map(|section| section.default_host.as_ref())
            && !sender.is_null()
            && sender.domain().is_empty()
        {
            *sender = Address::new(sender.local(), &host.0);
            transaction.is_sender_completed = true;
            self.trace.note(Kind::Fact, None, || format!("the sender is completed to {sender}"));
        }
    }

    /// Asks FROM_ACCESS, which may also change the source channel and the authenticated address.
    async fn sender_table(&mut self) {
        let (transaction, policy) = (&mut self.transaction, self.context.policy);
        let submission = transaction.submission(self.context.connection);
        let mut tables = self.services.tables(transaction.assessment.pool());
        let mut result = tables.sender(submission, transaction.author.as_ref(), &mut self.trace).await;
        if let Some(channel) = &result.channel {
            self.trace.note(Kind::Fact, None, || format!("the source channel becomes {channel}"));
            transaction.is_internal = policy.channels.is_internal(channel);
            transaction.channel = channel.clone();
            transaction.author_field =
                policy.channels.section(channel).and_then(|section| section.authrewrite);
        }
        if result.bars_author_field {
            transaction.author_field = None;
        } else if result.author.is_some() {
            transaction.author.clone_from(&result.author);
            // Under Messaging Server, `$K` adds no field by itself.
            if policy.access.settings.dialect != Some(Dialect::Oracle) {
                transaction.author_field.get_or_insert(AuthRewrite::Sender);
            }
        }
        if let Some(spf) = &transaction.assessment.spf {
            result.handling.headers.push(spf.field.clone());
        }
        transaction.result = result;
    }

    fn react(&mut self, findings: impl IntoIterator<Item = Finding>) {
        let SenderResult { response, handling, .. } = &mut self.transaction.result;
        react(self.context, findings, response, handling, &mut self.trace);
    }

    /// Checks the SIZE parameter (RFC 1870) against the limit that FROM_ACCESS set.
    fn declared_size(&mut self) {
        let Transaction { mail, result, .. } = &mut self.transaction;
        if let Some(size) = mail.parameters.get("SIZE").and_then(|size| size.parse().ok())
            && !result.response.is_refused()
        {
            result.response.refusal = over_size_limit(result, size);
        }
    }

    async fn reverse_connect(&mut self) {
        let Transaction { mail, is_internal, result, assessment, .. } = &self.transaction;
        let is_stranger = mail.login.is_none() && !is_internal && self.context.connection.ip().is_some();
        if self.context.policy.protection.settings.reverse_connect
            && is_stranger
            && !assessment.standing.may_forward
            && !result.response.is_refused()
        {
            let finding = Box::pin(verify_sender(self.services, &mail.sender, &mut self.trace)).await;
            self.react(finding);
        }
    }

    async fn conclude(self) -> (Transaction, Answer) {
        let Self { context, services, mut transaction, mut trace } = self;
        let response = &mut transaction.result.response;
        if std::mem::take(&mut services.history.has_greylisted) && response.is_refused() {
            services.history.refund(services.state, context.now).await;
        }
        // If a look-up in a table failed, the client's standing is doubtful: an answer might have put the client
        // on an internal channel.
        let standing = &mut transaction.assessment.standing;
        standing.is_doubtful |= services.history.has_doubted && !transaction.is_internal;
        if standing.is_doubtful {
            soften(response);
        }
        let mut answer = answer(context, response, &mut trace);
        answer.refusal.take_if(|refusal| !gateway::is_told(&transaction, refusal));
        transaction.trace = trace;
        (transaction, answer)
    }
}
