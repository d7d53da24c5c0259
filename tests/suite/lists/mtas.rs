//! The starter rules, behind real Postfix and real Sendmail.

use super::*;
use crate::support::smtp::names;
use crate::support::{Kind, Rig};
use crate::{assert_has, with_each_mta};

const STARTER: &str = include_str!("../../../config/lists/dev.rules");

with_each_mta!(members_pass_pests_are_refused_and_strangers_wait, |kind| {
    let rig = Rig::start(kind, list(STARTER, ""));
    assert_eq!(names(&rig.deliver(ANN, &["dev"], post(ANN))), ["dev"]);
    assert_has!(
        rig.client().send(PEST, &["dev"], post(PEST)),
        "550",
        "Posts from this address are not taken."
    );

    let message = post(STRANGER);
    let arrivals = rig.deliver(STRANGER, &["dev", "bob"], &message);
    assert_eq!(names(&arrivals), ["bob", "mod"]);
    let accept = reply(arrivals.iter().find(|arrival| arrival.to.starts_with("mod")).unwrap(), "accept");

    let Rig { mta, server, site } = rig;
    server.stop();
    let rig = Rig { server: site.serve(), mta, site };
    let arrivals = rig.deliver("mod@example.org", &["dev"], &accept);
    assert_eq!(names(&arrivals), ["dev"]);
    assert!(arrivals[0].text().ends_with(message.split_once("\n\n").unwrap().1));
    assert_has!(rig.client().send("mod@example.org", &["dev"], &accept), "550", "already been answered");
    assert!(rig.settle().is_empty() && rig.site.held().is_empty());
});

with_each_mta!(a_forged_subscription_never_reaches_the_list_manager, |kind| {
    let table = "MAILSERV_ACCESS\n\n  SUBSCRIBE|dev|*@example.net|*  $Y$K\n  SUBSCRIBE|dev|*  $N\n";
    let rig = Rig::start(kind, list(STARTER, "").with("mappings", table));
    let only_to = |to: &str, mut arrivals: Vec<Arrival>| {
        assert_eq!(arrivals.iter().map(|arrival| &*arrival.to).collect::<Vec<_>>(), [to]);
        arrivals.remove(0)
    };
    let answer = |notice: &Arrival, word| rig.deliver(&notice.to, &["dev"], reply(notice, word));
    // Sam writes in Ann's name, and can confirm only for himself.
    let asked = |forged: String| {
        let to_sam = only_to(STRANGER, rig.deliver(ANN, &["lists"], forged));
        only_to(ANN, answer(&to_sam, "accept"))
    };
    assert!(answer(&asked(commands(STRANGER, "subscribe dev")), "reject").is_empty());
    let to_ann = asked(commands(ANN, "subscribe dev sam@example.com"));
    assert_eq!(
        body(&only_to("lists@example.org", answer(&to_ann, "accept"))),
        "subscribe dev sam@example.com\n"
    );
});
