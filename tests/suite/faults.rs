//! Numbered messages go through real Postfix while things break. Afterwards each accepted recipient's copy
//! must be where their rule puts it, whole, and nowhere else. `KILLS=200 tests/run faults` is the long form.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::dns::Dns;
use crate::support::mta::Mta;
use crate::support::site::text;
use crate::support::smtp::Client;
use crate::support::{Kind, Rig, Site, eventually, free_port, need_servers, run};

const SENDER: &str = "shop@example.com";
const SENDERS: usize = 4;
const MOST_MESSAGES: usize = 50_000;

/// A recipient, and the one place where their rule puts a copy.
#[derive(Clone, Copy, Debug)]
struct Recipient {
    name: &'static str,
    /// `delivered`, or the state in which it is retained.
    place: &'static str,
    address: &'static str,
    /// The start of each field that their copy gains, in alphabetical order.
    adds: &'static [&'static str],
}

const DELIVERED: &str = "delivered";
const RESENT: &[&str] =
    &["Resent-Date: ", "Resent-From: forwards@example.org", "Resent-To: forwards@example.net"];
const RECIPIENTS: [Recipient; 7] = [
    Recipient { name: "keeps", place: DELIVERED, address: "keeps@example.org", adds: &[] },
    Recipient { name: "discards", place: "discarded", address: "discards@example.org", adds: &[] },
    Recipient { name: "files", place: DELIVERED, address: "files+F@example.org", adds: &[] },
    Recipient { name: "edits", place: DELIVERED, address: "edits@example.org", adds: &["X-Mine: 1"] },
    Recipient { name: "rejects", place: "rejected", address: "rejects@example.org", adds: &[] },
    Recipient { name: "held", place: "held", address: "held@example.org", adds: &[] },
    Recipient { name: "forwards", place: DELIVERED, address: "forwards@example.net", adds: RESENT },
];

/// Those whose edits take them there.
const BY_THE_OUTBOX: usize = 2;

/// What goes wrong in a round, before the kill that ends it.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Reload,
    RelayDown,
    FullDisk,
    /// Discarded mail, until the disk has no room for more.
    Spam,
    SilentDns,
    Nothing,
}

fn fault(round: usize) -> Fault {
    [Fault::Reload, Fault::RelayDown, Fault::FullDisk, Fault::Spam, Fault::SilentDns, Fault::Nothing]
        [round % 6]
}

/// The outbox has one transaction under way for each recipient, and repeats it only if it cannot record the
/// result: once for a kill, and once each time that the disk fills. A full disk can fill again when a sender's
/// scratch file goes. A transaction holds one copy here, since the only two that are alike stay with the MTA.
fn most_duplicates(kills: usize) -> usize {
    let full_disks = (0..kills).filter(|&round| fault(round) == Fault::FullDisk).count();
    BY_THE_OUTBOX * (kills + full_disks * (1 + SENDERS))
}

/// A kill between our commit and our answer leaves copies of a message that the sender must try again.
/// Each sender has one message under way.
fn most_deferred_with_copies(kills: usize) -> usize {
    kills * SENDERS
}

/// The header has all that Postfix would otherwise add.
fn header(number: usize) -> String {
    format!(
        "From: {SENDER}\nDate: Mon, 5 Jan 2026 09:00:00 +0000\nMessage-ID: <{number}@example.com>\nSubject: n{number}"
    )
}

/// No two lines of any two bodies are alike. Some bodies are too large to be kept in memory.
fn body(number: usize) -> String {
    let lines = if number.is_multiple_of(40) { 20_000 } else { 50 };
    (0..lines).map(|line| format!("line {line} of n{number}\n")).collect()
}

/// A message that was tried, and the MTA's answer.
struct Attempt {
    recipients: Vec<Recipient>,
    reply: String,
}

/// By the message's number.
type Attempts = BTreeMap<usize, Attempt>;

impl Attempt {
    fn is_accepted(&self) -> bool {
        self.reply.starts_with("250")
    }

    /// How many of its versions must go by the outbox, since the MTA delivers only one.
    fn splits(&self) -> usize {
        let delivered = self.recipients.iter().filter(|recipient| recipient.place == DELIVERED);
        delivered.map(|recipient| recipient.adds).collect::<BTreeSet<_>>().len().saturating_sub(1)
    }
}

fn accepted_splits(attempts: &Attempts) -> usize {
    attempts.values().filter(|attempt| attempt.is_accepted()).map(Attempt::splits).sum()
}

/// Passes connections on to the return port while `is_up`.
fn switchable(port: u16, return_port: u16, is_up: Arc<AtomicBool>) {
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    std::thread::spawn(move || {
        for near in listener.incoming().flatten().filter(|_| is_up.load(Relaxed)) {
            let Ok(far) = TcpStream::connect(("127.0.0.1", return_port)) else { continue };
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || {
                    std::io::copy(&mut from, &mut to)
                        .map(drop)
                        .or(Ok(()))
                        .and_then(|()| to.shutdown(Shutdown::Both))
                });
            }
        }
    });
}

fn send_until_done(port: u16, next: &AtomicUsize, is_done: &AtomicBool, attempts: &Mutex<Attempts>) {
    while let number @ ..MOST_MESSAGES = next.fetch_add(1, Relaxed)
        && !is_done.load(Relaxed)
    {
        let mut rng = fastrand::Rng::with_seed(number as u64);
        let count = rng.usize(1..5);
        let recipients = rng.choose_multiple(RECIPIENTS, count);
        let names: Vec<_> = recipients.iter().map(|recipient| recipient.name).collect();
        let message = format!("{}\n\n{}", header(number), body(number));
        let reply = Client::greet_from("127.0.0.1", port).send(SENDER, &names, message);
        attempts.lock().unwrap().insert(number, Attempt { recipients, reply });
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A copy at the sink or in the spool.
struct Found {
    place: String,
    sender: String,
    address: String,
    /// With LF line ends.
    message: String,
}

impl Found {
    fn number(&self) -> Option<usize> {
        self.message.lines().find_map(|line| line.strip_prefix("Subject: n"))?.parse().ok()
    }

    /// A copy that has been in the spool has a Received field of ours.
    fn was_spooled(&self) -> bool {
        self.message.contains("(sievegate)")
    }

    /// The recipient whose copy it is, or else what is wrong with it.
    fn owner(&self, number: usize, attempt: &Attempt) -> Result<Recipient, String> {
        let is_theirs =
            |recipient: &&Recipient| recipient.place == self.place && recipient.address == self.address;
        let owner = *attempt.recipients.iter().find(is_theirs).ok_or("no recipient's rule puts it there")?;
        if self.sender != SENDER {
            return Err(format!("its sender is <{}>", self.sender));
        }
        let (found_header, found_body) = self.message.split_once("\n\n").ok_or("it has no body")?;
        if found_body != body(number) {
            return Err("its body has changed".into());
        }
        if !is_header_with(found_header, &header(number), owner.adds) {
            return Err(format!("its header is wrong:\n{found_header}"));
        }
        Ok(owner)
    }
}

/// Whether `found` is the header that was sent, with these fields added and no others but Received.
fn is_header_with(found: &str, sent: &str, adds: &[&str]) -> bool {
    let unfolded = found.replace("\n\t", " ").replace("\n ", " ");
    let fields = unfolded.lines().filter(|field| !field.starts_with("Received: "));
    let (kept, mut added): (Vec<_>, Vec<_>) = fields.partition(|field| sent.lines().any(|own| own == *field));
    added.sort();
    kept.join("\n") == sent
        && added.len() == adds.len()
        && added.iter().zip(adds).all(|(field, start)| field.starts_with(start))
}

/// Every copy that was delivered or is retained, once nothing more is on its way.
fn find_copies(rig: &Rig) -> Vec<Found> {
    rig.site.try_run(&["outbox", "flush"]);
    let mut copies = Vec::new();
    for arrival in rig.settle() {
        let message = arrival.text();
        copies.push(Found { place: DELIVERED.into(), sender: arrival.from, address: arrival.to, message });
    }
    for copy in rig.site.held().into_iter().filter(|copy| copy["state"] != "jettisoned") {
        copies.push(Found {
            place: text(&copy["state"]).into(),
            sender: text(&copy["sender"]).into(),
            address: text(&copy["recipient"]).into(),
            message: rig.site.run(&["held", "show", "--raw", text(&copy["id"])]).replace("\r\n", "\n"),
        });
    }
    copies
}

/// The copies that were found, held against the answers that the senders got.
#[derive(Default)]
struct Audit {
    /// What no fault can excuse, a line for each.
    wrong: Vec<String>,
    accepted: usize,
    lost: Vec<String>,
    /// Arrivals beyond the first of the same copy.
    duplicates: usize,
    /// Copies of messages that were deferred, and the numbers of those messages.
    deferred_copies: usize,
    deferred_with_copies: BTreeSet<usize>,
}

impl Audit {
    fn of(attempts: &Attempts, copies: &[Found]) -> Self {
        let mut audit = Self::default();
        let mut by_owner = BTreeMap::<_, Vec<&Found>>::new();
        for copy in copies {
            let Found { place, address, message, .. } = copy;
            let Some((&number, attempt)) = copy.number().and_then(|number| attempts.get_key_value(&number))
            else {
                audit.wrong.push(format!("{place} for {address}, and never sent: {message:.500}"));
                continue;
            };
            match copy.owner(number, attempt) {
                Ok(owner) => by_owner.entry((number, owner.name)).or_default().push(copy),
                Err(why) => audit.wrong.push(format!("n{number}, {place} for {address}: {why}")),
            }
        }
        for (&number, attempt) in attempts {
            for recipient in &attempt.recipients {
                let copies = by_owner.remove(&(number, recipient.name)).unwrap_or_default();
                audit.count(number, attempt, recipient, &copies);
            }
        }
        audit
    }

    fn count(&mut self, number: usize, attempt: &Attempt, recipient: &Recipient, copies: &[&Found]) {
        let name = format!("n{number} for {}", recipient.name);
        let were_spooled = copies.iter().all(|copy| copy.was_spooled());
        if copies.len() > 1 {
            self.duplicates += copies.len() - 1;
            if recipient.place != DELIVERED || !were_spooled {
                self.wrong.push(format!("{name}: {} copies, and not all from the outbox", copies.len()));
            }
        }
        if attempt.is_accepted() {
            self.accepted += 1;
            if copies.is_empty() {
                self.lost.push(name);
            }
        } else if !copies.is_empty() {
            self.deferred_copies += 1;
            self.deferred_with_copies.insert(number);
            if !attempt.reply.starts_with('4') || !were_spooled {
                self.wrong.push(format!("{name}: {} after the answer {:?}", recipient.place, attempt.reply));
            }
        }
    }
}

/// Returns when the spool has refused spam for want of room, and has then made room by itself.
fn fill_with_spam(site: &Site) {
    let spam = "spam and eggs\r\n".repeat(50_000);
    let is_taken =
        || site.connect("127.0.0.1").send(SENDER, &["spam"], "Subject: spam", spam.as_bytes()) == "discard";
    assert!((0..5000).any(|_| !is_taken()), "the disk never filled");
    eventually("the spool to recover", || is_taken().then_some(()));
}

/// Sends mail through `kills` rounds of faults, and gives the rig as it then runs.
fn send_under_faults(kills: usize) -> (Rig, Attempts) {
    let (dns, relay_port, relay_is_up) = (Dns::start(""), free_port(), Arc::new(AtomicBool::new(true)));
    let settings = format!(
        "{}dns.deadline = '200ms'\nprotection.rbl = ['bl.test']\noutbox.relay = '127.0.0.1:{relay_port}'\n\
         filter_discard.retain_jettisoned = '5s'\nsieve.redirects_per_hour = 1_000_000",
        dns.setting()
    );
    let site = Site::new(&settings)
        .with("mappings", "SEND_ACCESS\n *|held@*  $H\n")
        .user("discards", "discard;")
        .user("spam", r#"require "jettison"; jettison;"#)
        .user("files", r#"require "fileinto"; fileinto "F";"#)
        .user("edits", r#"require "editheader"; addheader "X-Mine" "1";"#)
        .user("rejects", r#"require "reject"; if exists "Subject" { reject "No"; }"#)
        .user("forwards", r#"redirect "forwards@example.net";"#);
    let shell = |line: &str| run(Command::new("sh").args(["-c", line]).current_dir(&site.folder));
    // The senders' held and retained copies stay to the end, and take about a megabyte a round.
    shell(&format!("mkdir var && mount -t tmpfs -o size={}m tmpfs var", 22 + 2 * kills));
    switchable(relay_port, site.relay_port, relay_is_up.clone());
    let (mut server, mta) = (site.serve(), Mta::start(Kind::Postfix, &site, ""));

    let (next, is_done, mut rng) = (AtomicUsize::new(0), AtomicBool::new(false), fastrand::Rng::with_seed(7));
    let attempts = Mutex::default();
    std::thread::scope(|scope| {
        for _ in 0..SENDERS {
            scope.spawn(|| send_until_done(mta.port, &next, &is_done, &attempts));
        }
        for round in 0..kills {
            let mut pause = || std::thread::sleep(Duration::from_millis(rng.u64(50..500)));
            pause();
            match fault(round) {
                Fault::Reload => server.process.signal(Signal::SIGHUP),
                Fault::RelayDown => relay_is_up.store(false, Relaxed),
                Fault::FullDisk => drop(shell("cat /dev/zero >var/filler || true")),
                Fault::Spam => fill_with_spam(&site),
                Fault::SilentDns => dns.set_silent(true),
                Fault::Nothing => {}
            }
            pause();
            server.process.signal(Signal::SIGKILL);
            server.process.0.wait().unwrap();
            shell("rm -f var/filler");
            relay_is_up.store(true, Relaxed);
            dns.set_silent(false);
            server = site.serve();
        }
        // However slow the machine, an outbox that sent everything twice must pass the bound.
        while accepted_splits(&attempts.lock().unwrap()) <= 2 * most_duplicates(kills) {
            let so_far = accepted_splits(&attempts.lock().unwrap());
            eventually("a split message", || {
                (accepted_splits(&attempts.lock().unwrap()) > so_far).then_some(())
            });
        }
        is_done.store(true, Relaxed);
    });
    (Rig { mta, server, site }, attempts.into_inner().unwrap())
}

#[test]
#[ignore = "needs Postfix: run tests/run"]
fn nothing_accepted_is_lost_under_faults() {
    need_servers();
    let kills: usize = std::env::var("KILLS").map_or(8, |text| text.parse().unwrap());
    let (rig, attempts) = send_under_faults(kills);
    let audit = Audit::of(&attempts, &find_copies(&rig));
    run(Command::new("umount").arg("--lazy").arg(rig.site.path("var")));
    println!(
        "{kills} kills, {} messages tried, {} copies accepted, {} of them by the outbox: {} lost, {} wrong, \
         {} duplicates (at most {}), {} copies stored or sent for {} deferred messages (at most {})",
        attempts.len(),
        audit.accepted,
        accepted_splits(&attempts),
        audit.lost.len(),
        audit.wrong.len(),
        audit.duplicates,
        most_duplicates(kills),
        audit.deferred_copies,
        audit.deferred_with_copies.len(),
        most_deferred_with_copies(kills),
    );

    assert!(audit.wrong.is_empty(), "{:.5000}", audit.wrong.join("\n"));
    assert_eq!(audit.lost, [""; 0]);
    assert!(audit.duplicates <= most_duplicates(kills));
    assert!(audit.deferred_with_copies.len() <= most_deferred_with_copies(kills));
    let accepted = attempts.values().filter(|attempt| attempt.is_accepted());
    let names: BTreeSet<_> = accepted.flat_map(|attempt| &attempt.recipients).map(|one| one.name).collect();
    assert_eq!(names.len(), RECIPIENTS.len());
}
