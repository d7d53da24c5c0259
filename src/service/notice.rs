//! Mail from the postmaster to one user: a digest, or a recovery link.

use std::sync::Arc;

use crate::message::compose::Entity;
use crate::outbox::notice::Composer;
use crate::smtp::address::Address;
use crate::smtp::site::Site;
use crate::spool::{Envelope, NewCopy};
use crate::system::clock::Time;

/// `note` says what the notice is, for listings of the outbox.
pub fn notice_to_user(site: &Site, to: Address, subject: &str, text: &str, note: &str, now: Time) -> NewCopy {
    let fields =
        Composer { site, now }.fields(&site.postmaster().text(), &to.text(), subject, "auto-generated");
    let mail = Arc::new(Entity::text(text).into_mail(fields));
    NewCopy::notice(mail, Envelope { recipient: to, ..Envelope::default() }, note)
}
