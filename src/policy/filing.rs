//! Where in a mailbox a copy goes, and the header field that tells Dovecot so.
//!
//! ```text
//! X-Sievegate-Deliver: <ann@example.org> 1 create (\Seen $Label1) "Lists"
//! ```
//!
//! The field holds the mailbox, the folder's number (counted from 1 for each mailbox), `create` or `existing`,
//! the IMAP flags and the folder. The format must not change, because config/dovecot/sievegate.sieve reads it and
//! held mail is stored with it.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::facts::Target;
use super::load::Policy;
use crate::config::Folders;
use crate::message::encoded_words;
use crate::message::header::DELIVER_FIELD;
use crate::message::{Field, Message, Version};
use crate::protection::dmarc;
use crate::smtp::address::is_atom_char;
use crate::smtp::site::MailboxKey;
use crate::text::names::ascii_domain;

pub const INBOX: &str = "INBOX";
/// The Dovecot script reads at most this many folder fields for one mailbox.
pub const MAX_FOLDERS: usize = 16;
/// The longest folder name, in bytes. The name and the flags together must fit in a Pigeonhole variable (4 KiB).
pub const LONGEST_FOLDER: usize = 1000;
/// RFC 5321 §4.5.3.1.3.
const LONGEST_ADDRESS: usize = 254;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Filing {
    pub(super) mailbox: MailboxKey,
    pub folder: String,
    pub flags: Vec<String>,
    pub(super) way: Way,
}

/// How the delivery agent learns of the folder.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Way {
    /// The folder is part of the recipient's address.
    Address,
    /// The folder is in a header field. The agent may know the mailbox by any of `names`, so each name gets a field.
    Header { names: Vec<String>, creates: bool },
}

impl Filing {
    pub fn is_by_header(&self) -> bool {
        self.way != Way::Address
    }
}

/// The addresses by which Dovecot may know a target's mailbox, without any subaddress. An address that cannot
/// safely be written in the field is left out, so the result may be empty.
pub(super) fn names_of(target: &Target) -> Vec<String> {
    let mailbox = &target.mailbox;
    let mut names = Vec::new();
    for domain in [target.address().domain(), &mailbox.domain] {
        // Dovecot takes a domain only in ASCII.
        let domain = ascii_domain(domain);
        let name = format!("{}@{domain}", mailbox.user);
        if is_inert(&mailbox.user)
            && is_inert(&domain)
            && name.len() <= LONGEST_ADDRESS
            && !names.contains(&name)
        {
            names.push(name);
        }
    }
    names
}

/// Whether `text` is safe to write between the field's angle brackets. The sender chooses the recipient's
/// address, and could use a `>` or an encoded word to make it read as another mailbox's name.
fn is_inert(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c == '.' || is_atom_char(c)) && !text.contains("=?")
}

/// The X-Sievegate-Deliver fields for `filings`. A filing whose folder is in the address gets no field.
pub(super) fn fields(filings: &[Filing]) -> Vec<Field> {
    let mut fields = Vec::new();
    let mut counts = HashMap::<&str, usize>::new();
    let mut seen = HashSet::new();
    for Filing { folder, flags, way, .. } in filings {
        let Way::Header { names, creates } = way else { continue };
        for name in names.iter().filter(|&name| seen.insert((name, folder))) {
            let number = counts.entry(name).or_default();
            *number += 1;
            let if_missing = if *creates { "create" } else { "existing" };
            let value = format!("<{name}> {number} {if_missing} ({}) {}", flags.join(" "), quoted(folder));
            fields.push(Field::structured(DELIVER_FIELD, &value));
        }
    }
    fields
}

/// The quotes keep a space at either end from being trimmed. All but the plainest names become encoded
/// words (RFC 2047), which no folding can change.
fn quoted(folder: &str) -> String {
    let text = format!("\"{folder}\"");
    if folder.len() <= 60 && folder.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c)) {
        return text;
    }
    encoded_words::encode(&text)
}

/// The message as it arrived, without the fields that a sender could forge to mislead later software:
/// authentication results in our name (if we check DMARC) and X-Sievegate-Deliver (if folders go by header).
pub(super) fn as_received(policy: &Policy, message: &Message) -> Version {
    let mut version = Version::default();
    if policy.protection.settings.dmarc {
        let is_forged = |&index: &usize| dmarc::claims_to_be_ours(&message.fields[index], &policy.site);
        version.deleted.extend((0..message.fields.len()).filter(is_forged));
    }
    if policy.config.sieve.folders == Folders::Header {
        remove_fields(&mut version, message);
    }
    version
}

pub(super) fn remove_fields(version: &mut Version, message: &Message) {
    let found = version.fields(message).enumerate().filter(|(_, field)| field.is(DELIVER_FIELD));
    let indexes: BTreeSet<usize> = found.map(|(index, _)| index).collect();
    if !indexes.is_empty() {
        version.delete(message, &indexes);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn the_dovecot_script_reads_as_many_folders_as_are_written() {
        let script = include_str!("../../config/dovecot/sievegate.sieve");
        assert_eq!(script.matches("fileinto :create").count(), MAX_FOLDERS);
        assert!(script.contains(&format!("> {MAX_FOLDERS} *")));
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_field_gives_back_its_folder(folder in "(\\PC|[ \"()]|=\\?utf-8\\?q\\?a\\?=){1,70}|[a-z./]{1,999}") {
            let way = Way::Header { names: vec!["ann@example.org".into()], creates: true };
            let filing = Filing { mailbox: MailboxKey::default(), folder: folder.clone(), flags: vec!["\\Seen".into()], way };
            let written = fields(&[filing.clone(), filing]);
            prop_assert_eq!(written.len(), 1);
            prop_assert!(written[0].bytes().is_ascii());
            prop_assert_eq!(written[0].decoded(), format!("<ann@example.org> 1 create (\\Seen) \"{folder}\""));
        }
    }
}
