//! Numbered messages go through real Postfix while things break. Afterwards every recipient of every
//! message that got 250 must be accounted for. `KILLS=200 tests/run faults` is the long form.

use std::collections::HashMap;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::support::dns::Dns;
use crate::support::mta::Mta;
use crate::support::site::text;
use crate::support::smtp::Client;
use crate::support::{Kind, Rig, Site, free_port, need_servers, run};

const RECIPIENTS: [&str; 7] = ["keeps", "discards", "files", "edits", "rejects", "held", "forwards"];
const MOST_MESSAGES: usize = 50_000;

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

/// Sends until `is_done`, and gives each recipient of each message that was accepted.
fn send(port: u16, next: &AtomicUsize, is_done: &AtomicBool) -> Vec<String> {
    let mut accepted = Vec::new();
    while let number @ ..MOST_MESSAGES = next.fetch_add(1, Relaxed)
        && !is_done.load(Relaxed)
    {
        let mut rng = fastrand::Rng::with_seed(number as u64);
        let count = rng.usize(1..5);
        let recipients = rng.choose_multiple(RECIPIENTS, count);
        let message = format!(
            "Subject: n{number}\n\n{}",
            "a line of the body\n".repeat(if number % 40 == 0 { 20_000 } else { 50 })
        );
        if Client::greet_from("127.0.0.1", port)
            .send("shop@example.com", &recipients, message)
            .starts_with("250")
        {
            accepted.extend(recipients.iter().map(|recipient| format!("n{number} {recipient}")));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    accepted
}

#[test]
#[ignore = "needs Postfix: run tests/run"]
fn nothing_accepted_is_lost_under_faults() {
    need_servers();
    let kills: usize = std::env::var("KILLS").map_or(8, |text| text.parse().unwrap());
    let (dns, relay_port, relay_is_up) = (Dns::start(""), free_port(), Arc::new(AtomicBool::new(true)));
    let settings = format!(
        "{}dns.deadline = '200ms'\nprotection.rbl = ['bl.test']\noutbox.relay = '127.0.0.1:{relay_port}'",
        dns.setting()
    );
    let site = Site::new(&settings)
        .with("mappings", "SEND_ACCESS\n *|held@*  $H\n")
        .user("discards", "discard;")
        .user("files", r#"require "fileinto"; fileinto "F";"#)
        .user("edits", r#"require "editheader"; addheader "X-Mine" "1";"#)
        .user("rejects", r#"require "reject"; if exists "Subject" { reject "No"; }"#)
        .user("forwards", r#"redirect "forwards@example.net";"#);
    let shell = |line: &str| run(Command::new("sh").args(["-c", line]).current_dir(&site.folder));
    shell(&format!("mkdir var && mount -t tmpfs -o size={}m tmpfs var", 30 + kills));
    switchable(relay_port, site.relay_port, relay_is_up.clone());
    let (mut server, mta) = (site.serve(), Mta::start(Kind::Postfix, &site, ""));

    let (next, is_done, mut rng) = (AtomicUsize::new(0), AtomicBool::new(false), fastrand::Rng::with_seed(7));
    let accepted: Vec<String> = std::thread::scope(|scope| {
        let senders = [(); 4].map(|()| scope.spawn(|| send(mta.port, &next, &is_done)));
        for round in 0..kills {
            let mut pause = || std::thread::sleep(Duration::from_millis(rng.u64(50..500)));
            pause();
            match round % 5 {
                0 => server.process.signal(Signal::SIGHUP),
                1 => relay_is_up.store(false, Relaxed),
                2 => drop(shell("cat /dev/zero >var/filler || true")),
                3 => dns.set_silent(true),
                _ => {}
            }
            pause();
            server.process.signal(Signal::SIGKILL);
            server.process.0.wait().unwrap();
            shell("rm -f var/filler");
            relay_is_up.store(true, Relaxed);
            dns.set_silent(false);
            server = site.serve();
        }
        is_done.store(true, Relaxed);
        senders.into_iter().flat_map(|sender| sender.join().unwrap()).collect()
    });

    site.try_run(&["outbox", "flush"]);
    let rig = Rig { mta, server, site };
    let name = |address: &str| address.split(['+', '@']).next().unwrap().to_owned();
    let subject =
        |message: &str| message.split("Subject: ").nth(1).unwrap().lines().next().unwrap().to_owned();
    let delivered =
        rig.settle().into_iter().map(|arrival| format!("{} {}", subject(&arrival.text()), name(&arrival.to)));
    let retained = rig
        .site
        .held()
        .into_iter()
        .map(|copy| format!("{} {}", text(&copy["subject"]), name(text(&copy["recipient"]))));
    let mut found = HashMap::<String, usize>::new();
    delivered.chain(retained).for_each(|copy| *found.entry(copy).or_default() += 1);
    let lost: Vec<_> = accepted.iter().filter(|copy| !found.contains_key(*copy)).collect();
    let duplicates = found.values().filter(|&&count| count > 1).count();
    let unasked = found.len() + lost.len() - accepted.len();
    println!(
        "{kills} kills, {} messages tried, {} copies accepted: {} lost, {duplicates} duplicated, {unasked} stored or sent though not accepted",
        next.into_inner(),
        accepted.len(),
        lost.len()
    );
    run(Command::new("umount").arg("--lazy").arg(rig.site.path("var")));
    assert_eq!(lost, [""; 0]);
    assert!(RECIPIENTS.iter().all(|recipient| accepted.iter().any(|copy| copy.ends_with(recipient))));
}
