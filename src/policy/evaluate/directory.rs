//! Tells scripts who is behind an address.

use futures_util::future::BoxFuture;

use crate::policy::load::Policy;
use crate::policy::resolve::{BareNames, expand_until, look_up_mailbox};
use crate::sieve::Directory;
use crate::smtp::address::Address;
use crate::smtp::envelope::RcptTo;
use crate::smtp::site::Mailbox;
use crate::system::lookup::CouldNotTell;

impl Directory for Policy {
    fn people_behind<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, Result<Vec<Mailbox>, CouldNotTell>> {
        Box::pin(async move {
            let mailbox = look_up_mailbox(self, address).await?;
            let rcpt = RcptTo::to(address);
            let expansion =
                expand_until(self, &rcpt, &mailbox, BareNames::Primary, &|_| false).await.known()?;
            Ok(expansion.map_or(vec![mailbox], |expansion| expansion.people().cloned().collect()))
        })
    }
}
