//! Several nodes on one Redis and one PostgreSQL.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use nix::sys::signal::Signal;

use crate::assert_has;
use crate::support::managesieve::Sieve;
use crate::support::servers::Daemon;
use crate::support::smtp::{Sink, names};
use crate::support::web::Browser;
use crate::support::{Server, Site, eventually, free_port, run};

const SHOP: &str = "shop@example.com";
const HEAD: &str = "From: shop@example.com\nTo: ann@example.org\nSubject: offer";
const QUOTA: &str = "meter.all = { quota = 100, quota_time = '30d' }\n";
const THROTTLE: &str =
    "FROM_ACCESS\n *|MAIL|*|bulk@* $C$[IMTA_LIB:check_metermaid.so,throttle,all,bulk]$X$N4.7.1|Slow$E\n";

fn postgres_setting(postgres: &Daemon) -> String {
    let authority = postgres.site.path("ca.pem");
    format!(
        "cluster.postgres = 'postgres://postgres@127.0.0.1:{}/postgres?sslmode=require'\ncluster.ca_file = '{}'\n",
        postgres.port,
        authority.display()
    )
}

/// Three nodes, started together, with the same settings and files.
fn nodes(settings: &str, files: &[(&str, &str)]) -> ([Site; 3], [Server; 3]) {
    let sites =
        [(); 3].map(|()| files.iter().fold(Site::new(settings), |site, (name, text)| site.with(name, text)));
    let servers = std::thread::scope(|scope| {
        sites.each_ref().map(|site| scope.spawn(|| site.serve())).map(|started| started.join().unwrap())
    });
    (sites, servers)
}

fn send(site: &Site, sender: &str, recipient: &str) -> String {
    site.connect("192.0.2.1").send(sender, &[recipient], HEAD, b"Buy.\r\n")
}

#[test]
#[ignore = "needs Redis and PostgreSQL: run tests/run"]
fn three_nodes_share_quotas_greylists_and_vacation_marks() {
    let (mut redis, postgres, relay) =
        (Daemon::redis("--requirepass secret"), Daemon::postgres(), free_port());
    let sink = Sink::start(relay);
    let settings = format!(
        "{QUOTA}{}cluster.redis = 'redis://:secret@127.0.0.1:{}/'\noutbox.relay = '127.0.0.1:{relay}'\n\
         meter.grey = {{ type = 'greylisting', block_time = '200ms' }}",
        postgres_setting(&postgres),
        redis.port
    );
    let mappings = format!(
        "{THROTTLE} *|MAIL|*|new@* $C$[IMTA_LIB:check_metermaid.so,greylisting,grey,new]$X$N4.7.1|Later$E\n"
    );
    let (sites, servers) = nodes(
        &settings,
        &[("mappings", &mappings), ("users/ann.sieve", r#"require "vacation"; vacation "Away";"#)],
    );

    let passed: usize = std::thread::scope(|scope| {
        let load = |site| {
            scope.spawn(move || (0..25).filter(|_| send(site, "bulk@example.com", "bob") == "accept").count())
        };
        sites
            .iter()
            .cycle()
            .take(12)
            .map(load)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|load| load.join().unwrap())
            .sum()
    });
    assert_eq!(passed, 100);

    assert_has!(send(&sites[0], "new@example.com", "bob"), "Later");
    std::thread::sleep(std::time::Duration::from_millis(250));
    assert_eq!(send(&sites[1], "new@example.com", "bob"), "accept");

    std::thread::scope(|scope| {
        sites.iter().for_each(|site| drop(scope.spawn(move || assert_eq!(send(site, SHOP, "ann"), "accept"))))
    });
    sink.wait_for(1);
    eventually("the outbox", || sites[0].outbox_is_empty().then_some(()));
    assert_eq!(sink.count(), 0, "only one reply goes out");

    redis.kill();
    assert_eq!(send(&sites[2], "bulk@example.com", "bob"), "accept");
    servers[2].logged("goes on with its own state");
    redis.start();
    eventually("Redis", || {
        (send(&sites[2], "bulk@example.com", "bob") == "accept" && servers[2].log().contains("Redis is back"))
            .then_some(())
    });
}

#[test]
#[ignore = "needs Redis: run tests/run"]
fn redis_is_reached_by_tls_and_through_a_sentinel() {
    let port = free_port();
    let options = "--requirepass secret --masterauth secret --repl-diskless-sync-delay 0";
    let mut master = Daemon::redis(&format!(
        "{options} --tls-port {port} --tls-cert-file cert.pem --tls-key-file key.pem --tls-auth-clients no"
    ));
    let replica = Daemon::redis(&format!("{options} --replicaof 127.0.0.1 {}", master.port));
    replica.wait_for("Finished with success");
    let sentinel = Daemon::sentinel(&master);
    sentinel.wait_for("+slave");
    let node = |redis: String| {
        Site::new(&format!("meter.all = {{ quota = 1, quota_time = '30d' }}\n{redis}"))
            .with("mappings", THROTTLE)
    };
    let direct = node(format!(
        "cluster = {{ redis = 'rediss://:secret@127.0.0.1:{port}/', ca_file = '{}' }}",
        master.site.path("ca.pem").display()
    ));
    let watched = node(format!(
        "cluster = {{ redis = 'redis://:secret@main/', sentinels = ['redis://127.0.0.1:9', 'redis://127.0.0.1:{}'] }}",
        sentinel.port
    ));
    let _servers = [direct.serve(), watched.serve()];
    assert_eq!(send(&direct, "bulk@example.com", "bob"), "accept");
    assert_has!(send(&watched, "bulk@example.com", "bob"), "Slow");
    let keys =
        || run(Command::new("redis-cli").args(["-p", &replica.port.to_string(), "-a", "secret", "dbsize"]));
    eventually("the replica", || (keys().trim() == "2").then_some(()));
    master.kill();
    sentinel.wait_for("+switch-master");
    // A command has no state of its own, so only the new master can make it refuse.
    let report = watched.replay_only("--from=bulk@example.com bob", HEAD);
    assert_has!(report["recipients"][0]["reply"], "Slow");
}

#[test]
#[ignore = "needs PostgreSQL: run tests/run"]
fn any_node_releases_what_another_stored_and_an_outage_loses_nothing() {
    let (mut postgres, relay) = (Daemon::postgres(), free_port());
    let sink = Sink::start(relay);
    let settings = format!("{}outbox.relay = '127.0.0.1:{relay}'", postgres_setting(&postgres));
    let (sites, servers) = nodes(&settings, &[("users/ann.sieve", "discard;")]);
    assert_eq!(send(&sites[0], SHOP, "ann"), "discard");

    postgres.kill();
    assert_has!(send(&sites[0], SHOP, "ann"), "451");
    assert_eq!(send(&sites[0], SHOP, "bob"), "accept");
    servers[0].logged("cannot reach PostgreSQL");
    postgres.start();
    postgres.wait_for("ready to accept connections");
    servers[0].logged("PostgreSQL is back");
    sites[2].run(&["held", "release", &sites[1].held_id("ann@example.org")]);
    assert_eq!(names(&sink.wait_for(1)), ["ann"]);
}

#[test]
#[ignore = "needs PostgreSQL: run tests/run"]
fn a_node_that_dies_in_mid_send_has_its_work_taken_over_once() {
    let postgres = Daemon::postgres();
    let capture = r#"require "capture"; capture "audit@example.net";"#;
    let dying = Site::new(&postgres_setting(&postgres)).with("system.sieve", capture);
    let (stalling, server) = (TcpListener::bind(("127.0.0.1", dying.relay_port)).unwrap(), dying.serve());
    for number in 0..40 {
        assert_eq!(
            dying.connect("192.0.2.1").send(SHOP, &["cy"], format!("Subject: number {number}."), b""),
            "accept"
        );
    }
    // A relay that says yes to everything up to DATA, and then nothing.
    let reaches_data = |mut stream: &TcpStream| {
        let _ = stream.write_all(b"220 ok\r\n");
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok).take(100);
        lines.any(|line| {
            let _ = stream.write_all(if line == "DATA" { b"" } else { b"250 ok\r\n" });
            line == "DATA"
        })
    };
    let _stalled = stalling.incoming().take(20).map(Result::unwrap).find(reaches_data).unwrap();
    server.process.signal(Signal::SIGKILL);

    let relay = free_port();
    let sink = Sink::start(relay);
    let (sites, _servers) =
        nodes(&format!("{}outbox.relay = '127.0.0.1:{relay}'", postgres_setting(&postgres)), &[]);
    eventually("the other nodes", || (sink.count() >= 40 && sites[1].outbox_is_empty()).then_some(()));
    let number = |text: String| {
        text.split("Subject: number ").last().unwrap().split('.').next().unwrap().parse().unwrap()
    };
    let mut numbers: Vec<u32> = sink.take().iter().map(|arrival| number(arrival.text())).collect();
    numbers.sort();
    assert_eq!(numbers, Vec::from_iter(0..40));
}

#[test]
#[ignore = "needs PostgreSQL and Chromium: run tests/run"]
fn the_console_edits_the_cluster_wide_lists() {
    let (postgres, port) = (Daemon::postgres(), free_port());
    let site = Site::new(&format!("{}console.listen = '127.0.0.1:{port}'", postgres_setting(&postgres)))
        .account("root --admin");
    let (_server, browser) = (site.serve(), Browser::start());
    browser.log_in(port, "root");
    browser.click("Cluster");
    browser.fill("entry", "192.0.2.0/24");
    browser.click("Add");
    browser.inspect("cluster");
    eventually("the list", || {
        site.run(&["address", "192.0.2.1"]).contains("cluster-lists.txt:2").then_some(())
    });
    browser.click("Remove");
    assert_eq!(site.run(&["cluster", "list"]), "");
}

#[test]
#[ignore = "needs PostgreSQL: run tests/run"]
fn an_embedded_spool_moves_in_and_lists_and_scripts_reach_every_node() {
    let (postgres, port) = (Daemon::postgres(), free_port());
    let old = Site::new("").user("ann", "discard;").account("bob");
    let server = old.serve();
    assert_eq!(send(&old, SHOP, "ann"), "discard");
    let raw = old.run(&["held", "show", "--raw", &old.held_id("ann@example.org")]);
    old.configure(&format!("{}managesieve.listen = '127.0.0.1:{port}'", postgres_setting(&postgres)));
    assert_has!(old.fail(&["cluster", "migrate"]), "stop the server");
    server.stop();
    assert_eq!(old.run(&["cluster", "migrate"]), "copies moved: 1\n");

    let other = Site::new(&postgres_setting(&postgres));
    let _servers = [old.serve(), other.serve()];
    assert_eq!(other.run(&["held", "show", "--raw", &other.held_id("ann@example.org")]), raw);
    let mut client = Sieve::logged_in(port, "bob");
    client.put("bin", "discard;");
    client.say("SETACTIVE \"bin\"");
    assert_eq!(send(&other, SHOP, "bob"), "discard");

    assert_has!(old.fail(&["cluster", "add", "blacklist", "192.0.2"]), "192.0.2");
    for (action, list, entry, answer) in [
        ("add", "blacklist", "192.0.2.0/24", "5"),
        ("add", "white_holes", "192.0.2.1", "accept"),
        ("add", "banned_headers", "Subject: off*", "554"),
        ("remove", "banned_headers", "Subject: off*", "accept"),
    ] {
        old.run(&["cluster", action, list, entry]);
        eventually(entry, || send(&other, SHOP, "cy").starts_with(answer).then_some(()));
    }
    assert_eq!(other.run(&["cluster", "list"]), "blacklist 192.0.2.0/24\nwhite_holes 192.0.2.1\n");
    other.configure(&format!("{}protection.action.blacklist = 'hold'", postgres_setting(&postgres)));
    assert_has!(other.run(&["check"]), "0 errors, 0 warnings");
}

#[test]
#[ignore = "needs PostgreSQL: run tests/run"]
fn a_moderators_answer_counts_once_whichever_nodes_get_it() {
    let (postgres, relay) = (Daemon::postgres(), free_port());
    let sink = Sink::start(relay);
    let list = "list.'dev@example.org' = { access_rules = 'rules', moderators = ['mod@example.org'] }";
    let settings = format!("{}outbox.relay = '127.0.0.1:{relay}'\n{list}", postgres_setting(&postgres));
    let (sites, _servers) = nodes(&settings, &[("rules", "post\nconsult, set=(delay=1)\nALL")]);
    assert_eq!(send(&sites[0], SHOP, "dev"), "discard");
    let notice = sink.wait_for(1)[0].text();
    let head = format!("Subject: Re: {}", &notice[notice.find("sg-").unwrap()..][..35]);
    assert_has!(sites[1].run(&["held", "waiting", "--for=mod@example.org"]), "waits for a moderator");

    let answer =
        |site: &Site| site.connect("192.0.2.1").send("mod@example.org", &["dev"], &head, b"accept\r\n");
    let answers = std::thread::scope(|scope| {
        sites.each_ref().map(|site| scope.spawn(move || answer(site))).map(|sent| sent.join().unwrap())
    });
    assert_eq!(answers.iter().filter(|answer| answer.contains("already been answered")).count(), 2);
    eventually("the delay to end", || {
        (sites[2].held().is_empty() && sites[2].outbox_is_empty()).then_some(())
    });
    assert_eq!(names(&sink.take()), ["dev"]);
}
