//! Gets one mail to its recipients, in one transaction with a return port.
//!
//! An MTA slows down a client that names several bad recipients, and then hangs up. So after a few
//! refusals we keep the answers, and begin again on a new connection without those recipients.

use std::io;
use std::time::Duration;

use super::folder_key::FolderKey;
use super::route::Route;
use super::smtp::{Client, Response, Stuffer};
use crate::message::{Field, header};
use crate::smtp::address::Address;
use crate::smtp::site::{MailboxKey, Site};
use crate::spool::{Attempt, Spool, StoredCopy};

/// Debian's Sendmail slows down after three, and Postfix after ten.
const REFUSALS_PER_CONNECTION: usize = 3;
/// How long the other recipients of a transaction wait for the answer to one RCPT.
const PATIENCE: Duration = Duration::from_secs(2);
const WRITE_SIZE: usize = 64 << 10;
/// Postfix offers REQUIRETLS only under TLS. Without TLS, it accepts this header field in place of the parameter.
const REQUIRE_TLS_FIELD: &str = "Require-TLS-ESMTP";

/// Whether two copies can share a transaction.
pub fn travel_together(a: &StoredCopy, b: &StoredCopy) -> bool {
    let (first, second) = (&a.envelope, &b.envelope);
    a.mail == b.mail
        && first.sender == second.sender
        && first.mail_parameters == second.mail_parameters
        // SMTPUTF8 for the sake of one recipient could make the next hop refuse the others.
        && has_unicode_domain(&first.recipient) == has_unicode_domain(&second.recipient)
}

fn has_unicode_domain(address: &Address) -> bool {
    !address.domain().is_ascii() && str::from_utf8(address.spelling()).is_ok()
}

/// Respells a Unicode domain in its `xn--` form, which does not need SMTPUTF8 (RFC 6531 §3.2). A local domain keeps its
/// spelling if the port offers SMTPUTF8, since the MTA's tables may know only that spelling.
fn without_needless_unicode(address: &Address, site: &Site, client: &Client) -> Address {
    let must_stay = client.offers("SMTPUTF8") && site.mailbox(address).is_local;
    if has_unicode_domain(address) && !must_stay {
        return address.respelled().unwrap_or_else(|| address.clone());
    }
    address.clone()
}

struct Recipient<'a> {
    copy: &'a StoredCopy,
    /// Whether the copy's recipient has been refused, so that its fallback address is used instead.
    falls_back: bool,
    refusal: Option<Response>,
}

impl Recipient<'_> {
    fn address(&self) -> &Address {
        match &self.copy.fallback {
            Some(fallback) if self.falls_back => fallback,
            _ => &self.copy.envelope.recipient,
        }
    }

    fn take_refusal(&mut self, response: Response) {
        if response.is_permanent() && self.copy.fallback.is_some() && !self.falls_back {
            let (id, recipient) = (self.copy.id.as_str(), &self.copy.envelope.recipient);
            tracing::warn!(id, %recipient, %response, "outbox: a folder's address is refused; trying the inbox");
            self.falls_back = true;
        } else {
            self.refusal = Some(response);
        }
    }
}

/// What came of the commands before the content.
enum Opening {
    Ready,
    /// The transaction was refused. The response applies to each recipient who was not refused at RCPT.
    Refused(Response),
    TooManyRefusals,
    Slow(MailboxKey),
}

pub enum Ending {
    /// The connection is given back if it is fit for more mail.
    Done { results: Vec<Shipped>, client: Option<Client> },
    /// Nothing was sent, because the port was slow to answer RCPT for this mailbox. The other recipients should be sent
    /// without it.
    SlowRecipient(MailboxKey),
}

/// What came of one copy.
pub struct Shipped {
    pub to: Address,
    pub attempt: Attempt,
}

pub struct Shipment<'a> {
    spool: &'a Spool,
    route: Route<'a>,
    /// The copies have the same bytes, sender and origin, so those are read from this one.
    first: &'a StoredCopy,
    recipients: Vec<Recipient<'a>>,
    /// How many recipients have been refused on the current connection.
    refusals: usize,
}

impl<'a> Shipment<'a> {
    /// `copies` must not be empty, and all of them must [`travel_together`].
    pub fn new(spool: &'a Spool, route: Route<'a>, copies: &'a [StoredCopy]) -> Self {
        let recipients =
            copies.iter().map(|copy| Recipient { copy, falls_back: false, refusal: None }).collect();
        Self { spool, route, first: &copies[0], recipients, refusals: 0 }
    }

    /// `seal` goes on top of the header.
    pub async fn send(mut self, mut client: Client, seal: Option<Field>) -> Ending {
        // Each round either ends the shipment or records at least one refusal, so the loop ends.
        let result = loop {
            self.refusals = 0;
            match self.open(&mut client).await {
                Ok(Opening::Ready) => break self.content(&mut client, seal).await,
                Ok(Opening::Refused(response)) => break Ok(response),
                Ok(Opening::Slow(owner)) => return Ending::SlowRecipient(owner),
                Err(error) if self.refusals == 0 => break Err(error),
                // The port may have hung up because of the refusals.
                Ok(Opening::TooManyRefusals) | Err(_) => {}
            }
            match self.route.connect().await {
                Ok(fresh) => std::mem::replace(&mut client, fresh).quit().await,
                Err(error) => break Err(error),
            }
        };
        // After any refusal a fresh connection is simpler than a reset.
        let is_clean = self.refusals == 0 && result.as_ref().is_ok_and(Response::is_positive);
        Ending::Done { results: self.results(result.as_ref()), client: is_clean.then_some(client) }
    }

    /// Says what came of each copy. `result` applies to each recipient who was not refused at RCPT.
    pub fn results(&self, result: Result<&Response, &io::Error>) -> Vec<Shipped> {
        let shipped = |recipient: &Recipient<'_>| Shipped {
            to: recipient.address().clone(),
            attempt: self.route.attempt(recipient.copy, recipient.refusal.as_ref().map_or(result, Ok)),
        };
        self.recipients.iter().map(shipped).collect()
    }

    async fn open(&mut self, client: &mut Client) -> io::Result<Opening> {
        let (envelope, site) = (&self.first.envelope, self.route.site);
        let came_with_utf8 = envelope.mail_parameters.get("SMTPUTF8").is_some() && client.offers("SMTPUTF8");
        let spelled = |address: &Address, client: &Client| {
            if came_with_utf8 { address.clone() } else { without_needless_unicode(address, site, client) }
        };

        let sender = spelled(&envelope.sender, client);
        let mut parameters = envelope.mail_parameters.clone();
        let needs_utf8 = |to: &Recipient<'_>| has_unicode_domain(&spelled(to.address(), client));
        if has_unicode_domain(&sender) || self.recipients.iter().any(needs_utf8) {
            parameters.set("SMTPUTF8", "");
        }
        if let Some(attributes) = self.first.origin.to_forward() {
            client.forward_client(&attributes).await?;
        }
        let response = client.mail(&sender, &parameters).await?;
        if !response.is_positive() {
            return Ok(Opening::Refused(response));
        }

        let patience = if self.recipients.len() > 1 { PATIENCE } else { Duration::MAX };
        for recipient in &mut self.recipients {
            while recipient.refusal.is_none() {
                if self.refusals >= REFUSALS_PER_CONNECTION {
                    return Ok(Opening::TooManyRefusals);
                }
                let address = spelled(recipient.address(), client);
                let answer = client.rcpt(&address, &recipient.copy.envelope.rcpt_parameters);
                let Ok(response) = tokio::time::timeout(patience, answer).await else {
                    return Ok(Opening::Slow(recipient.copy.owner.clone()));
                };
                let response = unless_closing(response?)?;
                if response.is_positive() {
                    break;
                }
                self.refusals += 1;
                recipient.take_refusal(response);
            }
        }
        if self.recipients.iter().all(|recipient| recipient.refusal.is_some())
            && let Some(refusal) = &self.recipients[0].refusal
        {
            return Ok(Opening::Refused(refusal.clone()));
        }

        match unless_closing(client.command(b"DATA").await?)? {
            response if response.code == 354 => Ok(Opening::Ready),
            response if response.is_positive() => {
                Err(io::Error::other(format!("it answered DATA with {response}")))
            }
            response => Ok(Opening::Refused(response)),
        }
    }

    async fn content(&self, client: &mut Client, seal: Option<Field>) -> io::Result<Response> {
        let mut mail = self.spool.mail(self.first).await.map_err(io::Error::other)?;
        if client.size_limit().is_some_and(|limit| self.first.size > limit) {
            remove_our_received_field(&mut mail.head);
        }
        let (mut stuffer, mut out, mut number) = (Stuffer::new(), Vec::new(), 0);
        for field in seal.into_iter().chain(self.fields_to_add(&mail.head, client)?) {
            field.write_to(&mut out);
        }
        while let Some(piece) = self.spool.piece(&mail, number).await.map_err(io::Error::other)? {
            if out.len() > WRITE_SIZE {
                client.write(&std::mem::take(&mut out)).await?;
            }
            stuffer.stuff(&piece, &mut out);
            number += 1;
        }
        stuffer.finish(&mut out);
        client.command(&out).await
    }

    fn fields_to_add(&self, head: &[u8], client: &Client) -> io::Result<Vec<Field>> {
        let (fields, _) = header::parse_fields(head);
        let mut added = Vec::from_iter(FolderKey::field_for(self.route.config, &fields)?);
        let requires_tls = self.first.envelope.mail_parameters.get("REQUIRETLS").is_some();
        let says_so = fields.iter().any(|field| field.is(REQUIRE_TLS_FIELD) && field.decoded() == "yes");
        if requires_tls && !says_so && !client.offers("REQUIRETLS") {
            added.push(Field::structured(REQUIRE_TLS_FIELD, "yes"));
        }
        Ok(added)
    }
}

/// A 421 is about the connection, whichever command it answers (RFC 5321 §3.8).
fn unless_closing(response: Response) -> io::Result<Response> {
    if response.code == 421 { Err(io::Error::other(format!("it answered {response}"))) } else { Ok(response) }
}

/// Removes our Received field from the top of the header. Sendmail has one size limit for all ports, and this field can
/// be what takes a copy over the limit.
fn remove_our_received_field(head: &mut Vec<u8>) {
    if let Some(first) = header::parse_fields(head).0.first()
        && first.is("Received")
        && first.unfolded().contains("(sievegate)")
    {
        let mut bytes = Vec::new();
        first.write_to(&mut bytes);
        if head.starts_with(&bytes) {
            head.drain(..bytes.len());
        }
    }
}
