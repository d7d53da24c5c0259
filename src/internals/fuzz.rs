//! The bodies of the fuzz targets. An input's first byte chooses what the rest is read as.

use std::sync::{Arc, LazyLock};

use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};

use crate::access::import::{Format, import};
use crate::address::Address;
use crate::clock::Clock;
use crate::config::{Sections, document};
use crate::diagnostic::Report;
use crate::directory::template::Template;
use crate::message::{Message, addresses};
use crate::policy::rehearsal::{Given, rehearse};
use crate::policy::{Policy, Surroundings};
use crate::text_file::{Loader, TextFile, lenient_text};
use crate::{managesieve, milter};

/// The parsers that no file of a policy reaches.
pub fn parsers(input: &[u8]) {
    let Some((choice, mut bytes)) = input.split_first() else { return };
    let mut report = Report::default();
    let file = TextFile::decode("input", bytes.into(), &mut report).ok();
    match (choice % 8, file) {
        (0, _) => {
            let mut buffer = bytes.into();
            while let Ok(Some(_)) = milter::wire::take(&mut buffer) {}
        }
        (1, _) => while let Some(Ok(_)) = managesieve::wire::read(&mut bytes, 100).now_or_never() {},
        (2, _) => {
            let address = Address::from_path(bytes);
            assert!(!address.to_string().contains(['\r', '\n']));
            addresses::find_all(&lenient_text(bytes));
        }
        (3, _) => {
            let message = Message::parse(bytes);
            message.fields.iter().for_each(|field| drop(field.decoded().to_owned()));
            for part in message.parts().unwrap_or_default() {
                assert!(message.text(part).is_ok());
            }
        }
        (4, Some(file)) => drop(document::parse::<Sections>(&file, &mut report)),
        (5, Some(file)) => drop(import(&file, Format::Sendmail, &mut report)),
        (6, Some(file)) => drop(import(&file, Format::Cidr, &mut report)),
        (_, file) => drop(file.map(|file| Template::parse(&file.text))),
    }
    std::hint::black_box(report.to_string());
}

/// One file of a policy, a NUL and a message, taken all the way to a decision.
pub fn decision(input: &[u8]) {
    const FILES: [&str; 8] =
        ["script", "mappings", "general", "aliases", "addresses", "rules", "members", "unused"];
    const SETTINGS: &str = "site = { domains = ['example.org'], aliases = 'aliases' }\ndns = { servers = ['127.0.0.1:9'], deadline = '1ms' }\n\
        access = { mappings = 'mappings', general = 'general' }\nsieve = { system = 'script', fileinto = '$U+$S@$D' }\n\
        protection.blacklist = 'addresses'\nlist_commands.addresses = ['lists@example.org']\n\
        list.'dev@example.org' = { access_rules = 'rules', members = 'members' }";
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().enable_all().build().expect("a runtime"));
    let Some((choice, rest)) = input.split_first() else { return };
    let (file, message) = rest.split_at(memchr::memchr(0, rest).unwrap_or(rest.len()));
    let folder = tempfile::tempdir().expect("a scratch folder");
    let write = |name, bytes| std::fs::write(folder.path().join(name), bytes).expect("room for a file");
    write("sievegate.toml", SETTINGS.as_bytes());
    FILES
        .iter()
        .for_each(|name| write(name, if *name == FILES[usize::from(choice % 8)] { file } else { &[] }));

    let (mut loader, _inside) = (Loader::default(), RUNTIME.enter());
    let policy = Policy::load(&folder.path().join("sievegate.toml"), &mut loader).map(Arc::new);
    std::hint::black_box(loader.report.to_string());
    let message = Message::parse(message.get(1..).unwrap_or_default());
    let given = Given {
        to: ["ann", "dev", "lists"].map(|name| format!("{name}@example.org")).into(),
        ..Given::default()
    };
    if let Some((policy, envelope)) = policy.zip(given.complete(&message).ok()) {
        let (state, dns) = (Arc::default(), policy.dns.clone());
        let surroundings =
            Surroundings { state, dns, clock: Clock::System, is_live: false, explains: true, draft: None };
        let report = RUNTIME.block_on(rehearse(&policy, surroundings, &envelope, &message));
        assert!(!report.recipients.is_empty(), "the recipients are accounted for");
    }
}
