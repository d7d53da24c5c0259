//! The process's Prometheus metrics. Every label value is a constant in our code or the name of one of the site's
//! rules, and never comes from mail.

use std::fmt::Display;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::text::escape::Escaped;
use crate::text::named_enum;

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// The most pairs of a rule's name and a verdict that get a counter.
const MAX_NAMED_RULES: usize = 1000;

pub struct Metrics {
    pub verdicts: Family<Labels<3>, Counter>,
    named_rules: Family<[(&'static str, String); 2], Counter>,
    pub latency: Family<Labels<1>, Histogram>,
    pub lookup_failures: Family<Labels<1>, Counter>,
    pub script_errors: Family<Labels<1>, Counter>,
    pub limits_reached: Family<Labels<1>, Counter>,
    pub reloads: Family<Labels<1>, Counter>,
    pub last_reload_failed: Gauge,
    pub spool_at_reserve: Gauge,
    pub connections: Gauge,
    pub spool_copies: Family<Labels<1>, Gauge>,
    pub spool_bytes: Gauge,
    pub evictions: Counter,
    pub damaged_rows: Counter,
    pub outbox_age: Gauge,
    pub chore_successes: Family<Labels<1>, Gauge>,
    pub chore_failures: Family<Labels<1>, Counter>,
    pub chore_overdue: Family<Labels<1>, Gauge>,
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics {
    verdicts: Family::default(),
    named_rules: Family::default(),
    latency: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.0001, 4.0, 10))),
    lookup_failures: Family::default(),
    script_errors: Family::default(),
    limits_reached: Family::default(),
    reloads: Family::default(),
    last_reload_failed: Gauge::default(),
    spool_at_reserve: Gauge::default(),
    connections: Gauge::default(),
    spool_copies: Family::default(),
    spool_bytes: Gauge::default(),
    evictions: Counter::default(),
    damaged_rows: Counter::default(),
    outbox_age: Gauge::default(),
    chore_successes: Family::default(),
    chore_failures: Family::default(),
    chore_overdue: Family::default(),
});

impl Metrics {
    pub fn count_named_rule(&self, name: &str, verdict: &str) {
        let labels = [("name", name.to_owned()), ("verdict", verdict.to_owned())];
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let is_known = self.named_rules.get(&labels).is_some();
        if is_known || MADE.fetch_add(1, Ordering::Relaxed) < MAX_NAMED_RULES {
            self.named_rules.get_or_create(&labels).inc();
        }
    }

    /// All metrics in the OpenMetrics text format.
    pub fn render(&self) -> String {
        let mut registry = Registry::with_prefix("sievegate");
        registry.register("verdicts", "Decisions by stage, verdict and rule", self.verdicts.clone());
        registry.register("named_rules", "Decisions by the site's named rules", self.named_rules.clone());
        registry.register("decision_seconds", "Time to decide, by stage", self.latency.clone());
        registry.register("lookup_failures", "Look-ups that could not tell", self.lookup_failures.clone());
        registry.register("script_errors", "Sieve scripts that failed, by level", self.script_errors.clone());
        registry.register("reloads", "Reloads by result", self.reloads.clone());
        registry.register("last_reload_failed", "1 until a reload succeeds", self.last_reload_failed.clone());
        registry.register("limits_reached", "Things left undone at a limit", self.limits_reached.clone());
        registry.register(
            "spool_at_reserve",
            "1 while no copy can be retained",
            self.spool_at_reserve.clone(),
        );
        registry.register(
            "chore_overdue",
            "1 while a chore hangs or keeps failing",
            self.chore_overdue.clone(),
        );
        registry.register("connections", "Open milter connections", self.connections.clone());
        registry.register("spool_copies", "Copies in the spool, by state", self.spool_copies.clone());
        registry.register("spool_bytes", "Bytes of message bodies in the spool", self.spool_bytes.clone());
        registry.register(
            "spool_evictions",
            "Retained copies deleted early, for max_size",
            self.evictions.clone(),
        );
        registry.register("damaged_rows", "Stored rows that could not be read", self.damaged_rows.clone());
        registry.register("outbox_age_seconds", "Age of the oldest outgoing copy", self.outbox_age.clone());
        registry.register(
            "chore_last_success_seconds",
            "Unix time at which a chore last succeeded",
            self.chore_successes.clone(),
        );
        registry.register(
            "chore_failures",
            "Rounds of a chore that failed or crashed",
            self.chore_failures.clone(),
        );
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }
}

named_enum! {
    /// The service or store that a look-up goes to.
    #[derive(Clone, Copy, Debug)]
    pub enum LookupKind {
        Accounts = "accounts",
        Callout = "callout",
        Dns = "dns",
        DnsList = "dns_list",
        Dovecot = "dovecot",
        File = "file",
        Ldap = "ldap",
        /// A pattern that could not be searched to the end.
        Pattern = "pattern",
        Postfix = "postfix",
        Redis = "redis",
        ReverseConnect = "reverse_connect",
        Script = "script",
        Spool = "spool",
        State = "state",
        Tracking = "tracking",
    }
}

/// Counts a look-up that could not tell, and logs nothing.
pub fn count_lookup_failure(kind: LookupKind) {
    METRICS.lookup_failures.get_or_create(&[("kind", kind.name())]).inc();
}

/// Logs and counts a look-up that could not tell.
pub fn lookup_failed(kind: LookupKind, subject: &str, error: impl Display) {
    count_lookup_failure(kind);
    tracing::warn!(kind = kind.name(), subject = %Escaped(subject), error = %Escaped(error.to_string()), "look-up failed");
}
