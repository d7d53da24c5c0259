//! The main job, behind real Postfix and real Sendmail.

use std::process::Command;

use crate::support::site::text;
use crate::support::smtp::{Client, names};
use crate::support::{Kind, Rig, Site, run};
use crate::{assert_has, with_each_mta};

const SHOP: &str = "shop@example.com";
const OFFER: &str = "From: shop@example.com\nTo: all@example.org\nSubject: offer\n\nBuy.\n";

with_each_mta!(each_table_refuses_at_its_own_stage_with_its_own_text, |kind| {
    let mappings = "PORT_ACCESS\n\n  TCP|*|*|127.0.0.3|*  $N554$ Not$ you,$ 100%\n  TCP|*|*|127.0.0.4|*  $N\n\
                    \x20 TCP|*|*|127.0.0.5|*  $N421$ Slow$ down\n\
                    FROM_ACCESS\n\n  *|pest@*  $NNo$ pests\n  *|rude@*  $N$*Goodbye\n\
                    ORIG_SEND_ACCESS\n\n  *|one@example.org  $NFirst\nSEND_ACCESS\n\n  *|two@example.org  $FSecond\n\
                    ORIG_MAIL_ACCESS\n\n  TCP|127.0.0.1|*|127.0.0.1|*|SMTP/client.test|MAIL|tcp_local|shop@example.com|ims-ms|three@*  $N$X5.1.1|Third\n\
                    MAIL_ACCESS\n\n  *|four@example.org  $N$X4.2.2|Fourth\n";
    let rig = Rig::start(kind, Site::new("").with("mappings", mappings));
    let mut refused = rig.client_at("127.0.0.3");
    assert_eq!(refused.banner.starts_with("554"), kind == Kind::Postfix);
    assert_eq!(refused.mail(SHOP), "554 5.7.1 Not you, 100%");
    assert_has!(Client::connect_from("127.0.0.4", rig.mta.port).banner, "554");
    assert_eq!(rig.client_at("127.0.0.5").mail(SHOP), "421 4.7.1 Slow down");

    let mut client = rig.client();
    assert_has!(client.mail("pest@example.com"), "550 5.7.1", "No pests");
    assert_has!(client.mail(SHOP), "250");
    assert_has!(client.rcpt("one"), "550 5.7.1", "First");
    assert_has!(client.rcpt("two"), "550 5.7.1", "Second");
    assert_has!(client.rcpt("three"), "550 5.1.1", "Third");
    assert_has!(client.rcpt("four"), "452 4.2.2", "Fourth");
    client.say("RSET");
    assert_eq!(client.mail("rude@example.com"), "421 4.7.1 Goodbye");
    assert_eq!(client.say("NOOP"), "");
    assert_has!(
        rig.server.logged("recipient=two@"),
        "client=127.0.0.1 sender=shop@example.com",
        "verdict=reject rule=SEND_ACCESS at=mappings:15"
    );
});

with_each_mta!(five_recipients_get_five_results, |kind| {
    let site = Site::new("outbox.dsn = 'always'")
        .user("ann", "keep;")
        .user("bob", "discard;")
        .user("cy", r#"require "fileinto"; fileinto "Junk Mail";"#)
        .user("dee", r#"require "editheader"; addheader "X-Dee" "hers";"#)
        .user("eve", r#"require "reject"; if header :is "Subject" "offer" { reject "Not for me"; }"#);
    let rig = Rig::start(kind, site);
    let arrivals = rig.deliver(SHOP, &["ann", "bob", "cy", "dee", "eve"], OFFER);
    assert_eq!(names(&arrivals), ["\"cy+Junk Mail\"", "ann", "dee", SHOP]);
    assert_eq!(
        arrivals.iter().map(|arrival| arrival.text().contains("X-Dee: hers")).collect::<Vec<_>>(),
        [false, false, true, false]
    );
    assert_eq!(arrivals[3].from, "");
    assert_has!(arrivals[3].text(), "Final-Recipient: rfc822; eve@example.org", "550 5.7.1 Not for me");
    assert_eq!(rig.site.held_summary(), ["discarded bob@example.org", "rejected eve@example.org"]);

    assert_has!(rig.client().send(SHOP, &["eve"], OFFER), "550 5.7.1 Not for me");
    assert_eq!((rig.settle().len(), rig.site.held().len()), (0, 2), "when all reject, nothing is stored");
    let line = rig.server.logged("recipient=bob@");
    assert_has!(line, "verdict=discard rule=user at=users/bob.sieve:1");
    assert!(!line.contains("queue_id=-"));
});

with_each_mta!(a_users_keep_beats_a_discard_and_nothing_beats_jettison, |kind| {
    let system = r#"if header :is "Subject" "offer" { discard; } else { jettison; }"#;
    let rig = Rig::start(
        kind,
        Site::new("").with("system.sieve", system).user("ann", "keep;").user("bob", "# empty"),
    );
    assert_eq!(names(&rig.deliver(SHOP, &["ann", "bob"], OFFER)), ["ann"]);
    assert_eq!(names(&rig.deliver(SHOP, &["bob", "ann"], OFFER)), ["ann"]);
    assert_eq!(names(&rig.deliver(SHOP, &["ann"], "Subject: virus\n\nx\n")), [""; 0]);
    assert_eq!(
        rig.site.held_summary(),
        ["discarded bob@example.org", "discarded bob@example.org", "jettisoned ann@example.org"]
    );
});

with_each_mta!(a_release_arrives_once_unfiltered_and_intact, |kind| {
    let message = b"X-A:v\nX-B:  v\nX-C:\n\tfolded\nSubject: caf\xE9 offer\nFrom: shop@example.com\nCc: out@example.net\n\
                    Date: Mon, 5 Jan 2026 09:00:00 +0000\nMessage-ID: <1@example.com>\n\n.dot\ntrailing  \n\n";
    let wire: Vec<u8> =
        message.iter().flat_map(|&byte| if byte == b'\n' { vec![b'\r', byte] } else { vec![byte] }).collect();
    let site = Site::new("")
        .with("system.sieve", r#"if header :contains "Subject" "offer" { discard; }"#)
        .user("cy", "keep;")
        .user("dee", r#"require "editheader"; addheader "X-Dee" "hers"; keep;"#);
    let rig = Rig::start(kind, site);
    let mut arrivals = rig.deliver(SHOP, &["ann", "bob", "cy", "dee"], message);

    rig.site.run(&["held", "release", &rig.site.held_id("ann@example.org")]);
    arrivals.extend(rig.settle());
    assert_eq!(rig.site.held_summary(), ["discarded bob@example.org"]);
    let bobs = rig.site.held_id("bob@example.org");
    assert!(rig.site.command(&["held", "show", "--raw", &bobs]).output().unwrap().stdout.ends_with(&wire));
    rig.site.run(&["held", "release", &bobs]);
    arrivals.extend(rig.settle());
    assert_has!(rig.site.fail(&["held", "release", &bobs]), "there is no copy");

    assert_eq!(names(&arrivals), ["cy", "dee", "ann", "bob"]);
    // Cy's copy never left the MTA, so it shows what the MTA itself does to these bytes.
    let from_x_a =
        |bytes: &[u8]| bytes[bytes.windows(4).position(|window| window == b"X-A:").unwrap()..].to_vec();
    for arrival in &arrivals {
        assert_eq!(
            from_x_a(&arrival.bytes).escape_ascii().to_string(),
            from_x_a(&arrivals[0].bytes).escape_ascii().to_string()
        );
        assert!(kind == Kind::Sendmail || arrival.bytes.ends_with(&wire));
        assert_eq!(arrival.from, SHOP);
    }
    assert_has!(arrivals[2].text(), "Received: from client.test (", "(sievegate)");
});

with_each_mta!(a_refused_recipient_and_an_aborted_message_leave_nothing_behind, |kind| {
    let site = Site::new("")
        .with(
            "mappings",
            "FROM_ACCESS\n  *|first@*  $AX-First:$ yes\nSEND_ACCESS\n  *|blocked@*  $N\n  *|all@*  $Z\n",
        )
        .user("bob", r#"require "fileinto"; fileinto "B";"#);
    let rig = Rig::start(kind, site);
    let mut client = rig.client();
    client.mail("first@example.com");
    assert_eq!(
        ["ann", "blocked", "bob"].map(|name| client.rcpt(name)[..3].to_owned()),
        ["250", "550", "250"]
    );
    assert_has!(client.data(OFFER), "250");
    let first = rig.settle();
    assert_eq!(names(&first), ["ann", "bob+B"]);
    assert!(first.iter().all(|arrival| arrival.text().contains("X-First: yes")));

    client.mail("first@example.com");
    client.rcpt("all");
    client.say("RSET");
    assert_has!(client.send(SHOP, &["cy"], OFFER), "250");
    let third = rig.settle();
    assert_eq!(names(&third), ["cy"]);
    assert!(!third[0].text().contains("X-First"));
});

with_each_mta!(header_edits_reach_the_mta_as_edits, |kind| {
    let script = format!(
        r#"require "editheader"; deleteheader :contains "x-n" "odd"; addheader "X-1" "a"; addheader "X-2" "{}";
           addheader :last "X-N" "last"; addheader "X-U" "Grüße";"#,
        "x".repeat(1500)
    );
    let rig = Rig::start(kind, Site::new("").with("system.sieve", script));
    let arrival = rig
        .deliver(SHOP, &["ann"], "X-N: 1 odd\nX-N: 2\nx-n: 3 odd\nX-N: 4\nSubject: s\n\nx\n")
        .remove(0)
        .text();
    let ours: Vec<_> = arrival
        .lines()
        .filter(|line| line.to_uppercase().starts_with("X-"))
        .map(|line| &line[..line.len().min(15)])
        .collect();
    assert_eq!(ours, ["X-U: =?utf-8?B?", "X-2: =?utf-8?B?", "X-1: a", "X-N: 2", "X-N: 4", "X-N: last"]);
    assert!(arrival.starts_with("Received:") && !arrival.contains("(sievegate)"));
    assert!(arrival.lines().all(|line| line.len() <= 998));
});

with_each_mta!(every_spelling_of_a_recipient_is_removed, |kind| {
    let rig = Rig::start(kind, Site::new("").user("bob", "discard;"));
    let spellings = [
        "bob",
        "BOB",
        "\"bob\"@example.org",
        "@relay.test:bob@example.org",
        "bob+x",
        "bob@Example.org.",
        "ann",
    ];
    assert_eq!(names(&rig.deliver(SHOP, &spellings, OFFER)), ["ann"]);
    assert_eq!(names(&rig.deliver(SHOP, &spellings[3..], OFFER)), ["ann"]);
    assert_eq!(rig.site.held().len(), 2);
});

with_each_mta!(ipv6_tls_and_logins_are_seen, |kind| {
    let mappings = "FROM_ACCESS\n  TCP|::1|*|${::1}|*  $NOver$ IPv6\n  *|MAIL|tcp_auth|*|*  $:A$NLogged$ in$ as$ $2\n  *  $:T$NOver$ TLS\n";
    let rig = Rig::start(kind, Site::new("").with("mappings", mappings));
    assert_has!(rig.client_at("::1").mail(SHOP), "Over IPv6");
    assert_has!(rig.logged_in("127.0.0.1").mail(SHOP), "Logged in as ann@example.org");
    assert_has!(rig.client().mail(SHOP), "250");
    let dialogue = format!(
        "(echo EHLO client.test; sleep 2; echo 'MAIL FROM:<{SHOP}>'; echo QUIT) | openssl s_client -quiet -crlf -starttls smtp -connect 127.0.0.1:{} || true",
        rig.mta.port
    );
    assert_has!(run(Command::new("sh").args(["-c", &dialogue])), "Over TLS");
});

with_each_mta!(the_starter_set_up_does_through_the_milter_what_replay_says, |kind| {
    let site = Site::new("");
    site.run(&["init", "starter"]);
    let config = std::fs::read_to_string(site.path("starter/sievegate.toml")).unwrap();
    let config = config
        .replace(":8899", &format!(":{}", site.milter_port))
        .replace(":10026", &format!(":{}", site.relay_port));
    run(Command::new("cp").args(["-r", "starter/.", "."]).current_dir(&site.folder));
    let rig = Rig::start(kind, site.with("sievegate.toml", config));
    let mut verdicts = Vec::new();
    for fixture in rig.site.path("fixtures").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let arguments = [
            "replay",
            "--json",
            "--client=127.0.0.1",
            "--from",
            SHOP,
            "--to=ann@example.org",
            "--to=bob@example.org",
        ];
        let report: serde_json::Value =
            serde_json::from_str(&rig.site.run(&[&arguments[..], &[fixture.to_str().unwrap()]].concat()))
                .unwrap();
        let (recipients, held_before) = (report["recipients"].as_array().unwrap(), rig.site.held().len());
        let arrivals = rig.deliver(SHOP, &["ann", "bob"], std::fs::read(&fixture).unwrap());
        let expected: Vec<_> = recipients
            .iter()
            .flat_map(|recipient| recipient["deliveries"].as_array().unwrap())
            .map(|delivery| text(&delivery["to"]))
            .collect();
        assert_eq!(arrivals.iter().map(|arrival| &arrival.to).collect::<Vec<_>>(), expected);
        assert_eq!(
            rig.site.held().len() - held_before,
            recipients.iter().filter(|recipient| !recipient["retained"].is_null()).count()
        );
        verdicts.extend(recipients.iter().map(|recipient| text(&recipient["verdict"]).to_owned()));
    }
    assert_has!(verdicts.join(" "), "keep", "fileinto", "discard");
    assert_has!(
        rig.site.try_run(&["doctor"]).text,
        "ok    socket",
        "ok    return port",
        "ok    state folder"
    );
});

#[test]
#[ignore = "needs Postfix: run tests/run"]
fn xclient_gives_the_real_client() {
    let mappings = "PORT_ACCESS\n  TCP|*|*|${2001:db8::/32}|*  $NSix\n  TCP|*|*|$(192.0.2.0/24)|*  $NFour\n";
    let rig = Rig::start(Kind::Postfix, Site::new("").with("mappings", mappings));
    for (ip, reply) in
        [("2001:db8::1", "Six"), ("192.0.2.9", "Four"), ("::ffff:192.0.2.9", "Four"), ("198.51.100.1", "250")]
    {
        assert_has!(rig.client_as(ip).mail(SHOP), reply);
    }
}

#[test]
#[ignore = "needs Postfix: run tests/run"]
fn mail_from_the_sendmail_command_is_never_stranded() {
    let mappings = "PORT_ACCESS\n  *  $N\nSEND_ACCESS\n  l|*|*|blocked@*  $NNot$ there\n";
    let rig = Rig::start(Kind::Postfix, Site::new("").with("mappings", mappings).user("bob", "discard;"));
    rig.mta.submit("cron@example.org", &["ann@example.org", "blocked@example.org", "bob@example.org"], OFFER);
    let arrivals = rig.settle();
    assert_eq!(names(&arrivals), ["ann", "cron"]);
    assert_has!(arrivals[1].text(), "blocked@example.org", "Not there");
    assert_eq!(rig.site.held_summary(), ["discarded bob@example.org", "rejected blocked@example.org"]);

    rig.mta.submit("cron@example.org", &["blocked@example.org"], OFFER);
    assert_has!(rig.settle()[0].text(), "Not there");
}

#[test]
#[ignore = "needs Postfix: run tests/run"]
fn a_chrooted_smtpd_reaches_a_unix_socket_in_its_queue_folder() {
    let site =
        Site::new("milter.listen = 'unix:mta/queue/sievegate/milter'\nmilter.socket_group = 'postfix'")
            .user("bob", "discard;");
    let mta = crate::support::mta::Mta::start(Kind::Postfix, &site, "smtpd_milters = unix:sievegate/milter");
    std::fs::create_dir(mta.folder.join("queue/sievegate")).unwrap();
    let rig = Rig { server: site.serve(), mta, site };
    assert_eq!(names(&rig.deliver(SHOP, &["ann", "bob"], OFFER)), ["ann"]);
}

#[test]
#[ignore = "needs Postfix: run tests/run"]
fn doctor_reads_postconf_and_finds_a_loop() {
    let rig = Rig::start_with(
        Kind::Postfix,
        Site::new(""),
        "milter_default_action = accept\nrecipient_delimiter =",
    );
    let doctor = || {
        String::from_utf8(
            rig.site.command(&["doctor"]).env("MAIL_CONFIG", &rig.mta.folder).output().unwrap().stdout,
        )
        .unwrap()
    };
    assert_has!(
        doctor(),
        "ok    smtpd_milters",
        "FAIL  milter_default_action",
        "FAIL  recipient_delimiter",
        "ok    return port"
    );
    rig.site.configure(&format!("outbox.relay = '127.0.0.1:{}'", rig.mta.port));
    assert_has!(doctor(), "FAIL  return port", "calls sievegate again");
}
