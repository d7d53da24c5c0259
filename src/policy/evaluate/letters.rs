//! Writes the mail that a script asks for: vacation replies and notifications.

use super::copy::TargetCopy;
use super::evaluation::{Interrupt, Letter, Notification, VacationReply};
use super::evaluator::Evaluator;
use super::levels::Levels;
use super::redirects::{owner, recipient_of_notice};
use super::screening::{Made, screen};
use super::vacation::reason_for_no_reply;
use super::{authors, folders};
use crate::message::compose::Entity;
use crate::message::{Field, Mail, Message};
use crate::outbox::notice::Composer;
use crate::policy::automatic::is_auto_submitted;
use crate::sieve::{Fcc, Notify, Vacation};
use crate::smtp::address::{Address, quote};
use crate::trace::Level;

/// Writes the vacation replies and notifications that one level of one target's scripts asks for.
pub struct LetterWriter<'a, 'e, 's, 'c> {
    pub evaluator: &'a mut Evaluator<'e, 's>,
    pub copy: &'a mut TargetCopy<'c>,
    pub levels: &'a Levels,
    pub level: Level,
}

impl<'e> LetterWriter<'_, 'e, '_, '_> {
    /// Writes a vacation reply (RFC 5230 §5), unless the message should get none.
    pub async fn vacation(&mut self, vacation: &Vacation) -> Result<(), Interrupt> {
        let facts = self.evaluator.facts;
        if let Some(why) =
            reason_for_no_reply(self.evaluator, self.copy, vacation, self.levels.edits.spam_score)
        {
            self.copy.notes.push(format!("no vacation reply: {why}"));
            return Ok(());
        }
        let (mailbox, to) = (&self.copy.target.mailbox, &facts.transaction.mail.sender);
        let owner = mailbox.own_address();
        let subject = match (&vacation.subject, facts.message.field("Subject")) {
            (Some(own), _) => own.clone(),
            (None, Some(original)) => format!("Auto: {}", original.decoded()),
            (None, None) => "Automated reply".into(),
        };
        let content = if vacation.is_mime {
            Entity::parse(vacation.reason.as_bytes())
        } else {
            Entity::text(&vacation.reason)
        };
        let from = self.author(&owner, vacation.from.as_deref()).await?;
        let mail = self.composer().reply(&from, to, &subject, content, facts.message);
        if let Some(letter) = self.post("vacation reply", owner, to, mail, vacation.fcc.as_ref()).await? {
            let (handle, period) = (vacation.handle.clone(), vacation.period);
            let reply = VacationReply { letter, from: mailbox.key(), handle, period };
            self.evaluator.evaluation.vacation_replies.push(reply);
        }
        Ok(())
    }

    /// Writes a notification to each address in `notify`. Automatic mail causes no notification (RFC 5436 §2.7).
    pub async fn notify(&mut self, notify: &Notify) -> Result<(), Interrupt> {
        let facts = self.evaluator.facts;
        if is_auto_submitted(facts.message) || facts.transaction.mail.sender.is_null() {
            self.copy.notes.push("no notification: the message is automatic".into());
            return Ok(());
        }
        let owner = owner(facts, self.level, self.copy.target);
        let from = self.author(&owner, notify.from.as_deref()).await?;
        for to in &notify.to {
            if self.evaluator.evaluation.has_notification(&owner, to, notify) {
                continue;
            }
            let mail = self.notification(&owner, &from, to, notify);
            let what = format!("notification to {to}");
            if let Some(letter) = self.post(&what, owner.clone(), to, mail, notify.fcc.as_ref()).await? {
                self.evaluator.evaluation.notifications.push(Notification { letter, notify: notify.clone() });
            }
        }
        Ok(())
    }

    fn notification(&self, owner: &Address, from: &str, to: &Address, notify: &Notify) -> Mail {
        let text = |name| self.evaluator.facts.message.field(name).map_or("", Field::decoded);
        let subject = notify.subject.as_deref().unwrap_or(text("Subject"));
        let auto_submitted = format!("auto-notified; owner-email={}", quote(&owner.text()));
        let mut fields = self.composer().fields(from, &to.text(), subject, &auto_submitted);
        if let Some(importance) = notify.importance {
            fields.push(Field::structured("Importance", importance));
        }
        let usual_body =
            || format!("New mail for {owner}\nFrom: {}\nSubject: {}\n", text("From"), text("Subject"));
        Entity::text(&notify.body.clone().unwrap_or_else(usual_body)).into_mail(fields)
    }

    fn composer(&self) -> Composer<'e> {
        let context = self.evaluator.facts.context;
        Composer { site: &context.policy.site, now: context.now }
    }

    async fn author(&mut self, owner: &Address, given: Option<&str>) -> Result<String, Interrupt> {
        Ok(match given {
            Some(given) if self.level.is_users() => {
                authors::for_notice(self.evaluator.facts.context.policy, self.copy, given).await?
            }
            Some(given) => given.into(),
            None => owner.text().into(),
        })
    }

    /// Puts `mail` to the recipient tables and, if a user's script wrote it, to screening. Returns the letter to
    /// send, or `None` if either stops it.
    async fn post(
        &mut self,
        what: &str,
        owner: Address,
        to: &Address,
        mail: Mail,
        fcc: Option<&Fcc>,
    ) -> Result<Option<Letter>, Interrupt> {
        if self.level.is_users()
            && let Some(rule) = authors::rule_against_sending(self.evaluator, &owner).await?
        {
            self.copy.notes.push(format!("no {what}: {rule} does not let {owner} send"));
            return Ok(None);
        }
        let Some(recipient) = recipient_of_notice(self.evaluator, &owner, to).await? else {
            self.copy.notes.push(format!("no {what}: the tables refuse it"));
            return Ok(None);
        };
        let policy = self.evaluator.facts.context.policy;
        let fcc = fcc.map(|fcc| folders::fcc_fields(policy, self.copy, self.level, fcc)).unwrap_or_default();
        let mut letter = Letter { owner, to: to.clone(), mail, hold: None, fcc };
        if !self.level.is_users() {
            return Ok(Some(letter));
        }
        // `head` holds the letter's whole text, because a letter encloses no other message.
        let message = Message::parse(&letter.mail.head);
        let made = Made { message: &message, recipient: &recipient, targets: &recipient.targets };
        let screening = screen(self.evaluator, self.copy, self.levels, made).await?;
        if let (Some(rule), None) = (&screening.stop, &screening.hold) {
            self.copy.notes.push(format!("no {what}: it is stopped by {rule}"));
            return Ok(None);
        }
        if let Some(version) = screening.rewritten {
            letter.mail = version.to_mail(&message, None);
        }
        Ok(Some(Letter { hold: screening.hold, ..letter }))
    }
}
