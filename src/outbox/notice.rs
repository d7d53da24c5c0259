//! The messages that we write about other messages.

use std::sync::Arc;

use crate::message::CaptureFormat;
use crate::message::body::crlf;
use crate::message::compose::{Entity, opening_fields};
use crate::message::header::{self, head_bytes};
use crate::message::{Field, Mail, Message};
use crate::smtp::address::Address;
use crate::smtp::envelope::{MailFrom, Parameters, RcptTo};
use crate::smtp::reply::Reply;
use crate::smtp::site::Site;
use crate::spool::{Envelope, NewCopy};
use crate::system::clock::Time;
use crate::text::escape::clip;

/// How many of the last ids in the original's References field a reply repeats.
const LATEST_REFERENCES: usize = 50;

/// A notice has the null sender, so that nothing answers it (RFC 5321 §4.5.5).
pub fn notice_envelope(to: &Address, mail: &Mail) -> Envelope {
    let mut mail_parameters = Parameters::parse(["BODY=8BITMIME"]);
    let has_utf8 = |field: &Field| {
        (field.is("From") || field.is("To") || field.is("Reply-To")) && !field.bytes().is_ascii()
    };
    if !to.spelling().is_ascii() || header::parse_fields(&mail.head).0.iter().any(has_utf8) {
        mail_parameters.set("SMTPUTF8", "");
    }
    Envelope { recipient: to.clone(), mail_parameters, ..Envelope::default() }
}

pub struct Composer<'a> {
    pub site: &'a Site,
    pub now: Time,
}

/// A recipient who refused a message that we accepted for others.
pub struct Failure<'a> {
    pub recipient: &'a RcptTo,
    pub reply: &'a Reply,
    /// The reason in full, which the reply holds only as ASCII.
    pub reason: &'a str,
}

/// What has become of a recipient's copy of a captured message. The variants are in order, with the best fate first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Relayed,
    Held,
    Discarded,
    Rejected,
}

impl Composer<'_> {
    /// A plain text from the postmaster. `note` says what it is, for listings of the outbox.
    pub fn of_postmaster(&self, to: &Address, subject: &str, text: &str, note: &str) -> NewCopy {
        let fields = self.fields(&self.site.postmaster().text(), &to.text(), subject, "auto-generated");
        let mail = Arc::new(Entity::text(text).into_mail(fields));
        let envelope = notice_envelope(to, &mail);
        NewCopy::notice(mail, envelope, note)
    }

    /// `auto_submitted` is the value of that field (RFC 3834 §5).
    pub fn fields(&self, from: &str, to: &str, subject: &str, auto_submitted: &str) -> Vec<Field> {
        let mut fields = opening_fields(from, to, clip(subject, 900), &self.site.hostname, self.now);
        fields.push(Field::structured("Auto-Submitted", auto_submitted));
        fields
    }

    /// An answer to `original` (RFC 5230 §5).
    pub fn reply(
        &self,
        from: &str,
        to: &Address,
        subject: &str,
        content: Entity,
        original: &Message,
    ) -> Mail {
        let mut fields = self.fields(from, &to.text(), subject, "auto-replied");
        let ids = |name| {
            let value = original.field(name).map(Field::unfolded).unwrap_or_default();
            let is_id = |word: &&str| {
                word.starts_with('<') && word.ends_with('>') && word.len() < 900 && word.is_ascii()
            };
            value.split_inclusive('>').map(str::trim).filter(is_id).map(str::to_owned).collect::<Vec<_>>()
        };
        if let Some(id) = ids("Message-ID").pop() {
            let mut references = ids("References");
            // The first id names the thread and the last ones name the latest messages, so ids are dropped
            // from the middle.
            if references.len() > LATEST_REFERENCES + 1 {
                references.drain(1..references.len() - LATEST_REFERENCES);
            }
            fields.push(Field::structured("In-Reply-To", &id));
            references.push(id);
            fields.push(Field::structured("References", &references.join(" ")));
        }
        content.into_mail(fields)
    }

    /// A delivery status notification (RFC 3464). It returns only the header, so that it cannot
    /// carry a forger's message to a third party.
    pub fn failure(
        &self,
        postmaster: &Address,
        mail: &MailFrom,
        failures: &[Failure<'_>],
        original: &Message,
    ) -> Mail {
        let mut text =
            "Your message was refused by these recipients. Any others were not affected.\n".to_owned();
        let mut status = self.message_status(mail);
        for Failure { recipient, reply, reason } in failures {
            text += &format!("\n<{}>:\n{}\n", recipient.address, clip(reason.trim_end(), 4000));
            let mut fields = recipient_status(recipient, "failed", &reply.status().to_string());
            fields.push(Field::structured("Diagnostic-Code", &format!("smtp; {reply}")));
            status.extend(head_bytes(&fields));
        }
        let head = Entity::from_bytes("text/rfc822-headers", head_bytes(&original.fields));
        let from = format!("Mail Delivery System <{}>", postmaster.text());
        let fields = self.fields(&from, &mail.sender.text(), "Undelivered mail", "auto-replied");
        report(&text, status, head).into_mail(fields)
    }

    /// Makes the captured copy of a message, for an archive or a supervisor.
    pub fn capture(
        &self,
        format: CaptureFormat,
        to: &Address,
        mail: &MailFrom,
        recipients: &[(&RcptTo, Fate)],
        copy: Mail,
    ) -> Mail {
        let (original, _) = header::parse_fields(&copy.head);
        let field_text =
            |name| header::find(&original, name).map_or("", Field::decoded).replace(char::is_control, " ");
        let subject = field_text("Subject");
        let mut fields = self.fields(&self.site.postmaster().text(), &to.text(), &subject, "auto-generated");
        match format {
            CaptureFormat::Message => copy,
            CaptureFormat::Report | CaptureFormat::Header => {
                let mut status = self.message_status(mail);
                let mut text = format!("This is a captured copy of a message from {}.\n", mail.sender);
                for (recipient, fate) in recipients {
                    let (action, code, words) = match fate {
                        Fate::Relayed => ("relayed", "2.0.0", "passed on"),
                        Fate::Held => ("delayed", "4.7.0", "held"),
                        Fate::Discarded => ("failed", "5.7.1", "discarded"),
                        Fate::Rejected => ("failed", "5.7.1", "rejected"),
                    };
                    status.extend(head_bytes(&recipient_status(recipient, action, code)));
                    text += &format!("The copy for {} was {words}.\n", recipient.address);
                }
                let returned = match format {
                    CaptureFormat::Header => Entity::from_bytes("text/rfc822-headers", head_bytes(&original)),
                    _ => Entity::message(copy),
                };
                report(&text, status, returned).into_mail(fields)
            }
            CaptureFormat::Journal => {
                let mut journal = format!(
                    "Sender: {}\nSubject: {subject}\nMessage-Id: {}\n",
                    mail.sender,
                    field_text("Message-ID")
                );
                for (recipient, _) in recipients {
                    journal += &format!("Recipient: {}\n", recipient.address);
                }
                fields.push(Field::structured("X-MS-Journal-Report", ""));
                Entity::multipart("multipart/mixed", vec![Entity::text(&journal)], Entity::message(copy))
                    .into_mail(fields)
            }
        }
    }

    fn message_status(&self, mail: &MailFrom) -> Vec<u8> {
        let mut fields = vec![Field::structured("Reporting-MTA", &format!("dns; {}", self.site.hostname))];
        if let Some(id) = mail.parameters.decoded("ENVID") {
            fields.push(Field::structured("Original-Envelope-Id", &id));
        }
        fields.push(Field::structured("Arrival-Date", &self.now.rfc5322()));
        head_bytes(&fields)
    }
}

fn recipient_status(recipient: &RcptTo, action: &str, status: &str) -> Vec<Field> {
    let mut fields = Vec::new();
    if let Some(address) = recipient.original() {
        fields.push(Field::structured("Original-Recipient", &format!("rfc822; {address}")));
    }
    fields.push(Field::structured("Final-Recipient", &format!("rfc822; {}", recipient.address.text())));
    fields.push(Field::structured("Action", action));
    fields.push(Field::structured("Status", status));
    fields
}

fn report(text: &str, status: Vec<u8>, last: Entity) -> Entity {
    let status =
        Entity::from_bytes("message/delivery-status", crlf([status.trim_ascii_end(), b"\n"].concat()));
    Entity::multipart("multipart/report; report-type=delivery-status", vec![Entity::text(text), status], last)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::text::file::Loader;

    #[test]
    fn a_notice_asks_for_smtputf8_only_if_its_recipient_needs_it() {
        let settings = tempfile::NamedTempFile::new().unwrap();
        let site = &Config::load(settings.path(), &mut Loader::default()).unwrap().to_site();
        for (user, is_asked) in [("ann", false), ("jörg", true)] {
            let to = Address::new(user, "example.org");
            let copy = Composer { site, now: Time(0) }.of_postmaster(&to, "Hello", "text", "a digest");
            assert_eq!(copy.envelope.mail_parameters.to_string().contains("SMTPUTF8"), is_asked, "{user}");
        }
    }
}
