//! The reports to the postmaster: of copies that could not be sent, and of a login that is suspended.
//!
//! These reports name no subject and quote no content, because they are signed as the site's own mail.

use super::notice::Composer;
use crate::smtp::site::{MailboxKey, Site};
use crate::spool::{CopyKind, Failures, NewCopy};
use crate::system::clock::Time;
use crate::text::escape::Escaped;

pub fn failure_report(site: &Site, failures: &Failures, now: Time) -> NewCopy {
    let count = failures.ids.len();
    let subject = match count {
        1 => "1 copy could not be sent, and is held".to_owned(),
        _ => format!("{count} copies could not be sent, and are held"),
    };
    let mut text = "The outbox has given up on this mail. Its senders have not been told.\n\
                    Mend the cause and run `sievegate held release ID`, or run `sievegate held delete ID`.\n"
        .to_owned();
    for copy in &failures.first {
        let (sender, recipient) = (&copy.envelope.sender, &copy.envelope.recipient);
        text += &format!("\n{}  from {sender} to {recipient}\n    {}\n", copy.id, Escaped(&copy.note));
    }
    if count > failures.first.len() {
        text += &format!("\n`sievegate held list` shows the other {}.\n", count - failures.first.len());
    }

    to_postmaster(site, &subject, &text, now)
}

pub fn suspension_report(site: &Site, login: &MailboxKey, reason: &str, now: Time) -> NewCopy {
    let login = Escaped(login.as_str());
    let text = format!(
        "The login {login} has sent more than it may, so its password may have been stolen.\n\n\
         \x20   {reason}\n\n\
         It can send nothing more. The mail that it has already sent may still be in the MTA's queue.\n\n\
         To see that mail:        sievegate track --login {login}\n\
         To let it send again:    sievegate blocked clear {login}\n\n\
         Change its password first. The console's Clients page can also lift the suspension.\n"
    );
    to_postmaster(site, &format!("The login {login} is suspended"), &text, now)
}

pub fn to_postmaster(site: &Site, subject: &str, text: &str, now: Time) -> NewCopy {
    let copy =
        Composer { site, now }.of_postmaster(&site.postmaster(), subject, text, "a report to the postmaster");
    NewCopy { kind: CopyKind::Report, ..copy }
}
